package recipe

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/util/textfile"
)

// maxProblems is the most problems that one error lists.
const maxProblems = 20

// problem is a line of a Dockerfile that is malformed, or that a build cannot honour.
type problem struct {
	line          int
	cause, remedy string
}

// refuse records that a build cannot honour a feature of a step. Planning goes on, so that one error can list every such feature.
func (d *dockerfile) refuse(step *Step, what, remedy string) {
	d.problems = append(d.problems, problem{step.Line, what + " is not supported", remedy})
}

// problemsError returns one error for all of the recorded problems, or nil if there are none.
func (d *dockerfile) problemsError() error {
	slices.SortStableFunc(d.problems, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	problems := slices.Compact(d.problems)
	if len(problems) == 0 {
		return nil
	} else if len(problems) == 1 {
		return invalidDockerfile(problems[0].line, problems[0].cause, problems[0].remedy)
	}
	var causes, remedies []string
	for _, p := range problems[:min(len(problems), maxProblems)] {
		causes = append(causes, fmt.Sprintf("line %d: %s", p.line, p.cause))
		if !slices.Contains(remedies, p.remedy) {
			remedies = append(remedies, p.remedy)
		}
	}
	if more := len(problems) - maxProblems; more > 0 {
		causes = append(causes, fmt.Sprintf("and %d more", more))
	}
	return api.Invalid("Dockerfile", strings.Join(causes, "\n"), strings.Join(remedies, " ")).With("line", problems[0].line)
}

func invalidDockerfile(line int, cause, remedy string) error {
	if line == 0 {
		return api.Invalid("Dockerfile", cause, remedy)
	}
	return api.Invalid("Dockerfile", fmt.Sprintf("line %d: %s", line, cause), remedy).With("line", line)
}

// invalid returns the error for a step whose arguments make no sense.
func (s *Step) invalid(cause, remedy string) error {
	return invalidDockerfile(s.Line, fmt.Sprintf("%.300s", hideCredentials(cause))+oddityNote(s.Text), remedy)
}

// oddityNote returns text to append to an error's cause, if a line has a character that is easy to miss.
func oddityNote(line string) string {
	if oddity := textfile.Oddity(line); oddity != "" {
		return "; note that the line has " + oddity
	}
	return ""
}

// noteOddSpaces adds a note for each step with a space that a shell would take for part of a word. Such a step may succeed, and do the wrong thing.
func (r *Recipe) noteOddSpaces() {
	isOddSpace := func(c rune) bool { return textfile.IsHidden(c) && unicode.IsSpace(c) }
	noted := map[*Step]bool{}
	for _, stage := range r.Stages {
		for _, step := range stage.Steps {
			if at := strings.IndexFunc(step.Text, isOddSpace); at >= 0 && !noted[step] {
				noted[step] = true
				r.Notes = append(r.Notes, fmt.Sprintf("%s has %s, which does not separate words", step.Name(), textfile.Oddity(step.Text[at:])))
			}
		}
	}
}

// emptyResolver resolves every name to something empty. Planning with it finds a Dockerfile's problems before anything is fetched.
type emptyResolver struct{}

func (emptyResolver) Base(name string) (*Base, error)                 { return &Base{Name: name}, nil }
func (emptyResolver) Context(string) (filetree.Tree, error)           { return nil, nil }
func (emptyResolver) StoreFile(string) (filetree.Entry, error)        { return filetree.Entry{}, nil }
func (emptyResolver) Download(string, string) (filetree.Entry, error) { return filetree.Entry{}, nil }
func (emptyResolver) Clone(*Step, Repository) (filetree.Tree, error)  { return nil, nil }
