package recipe

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"

	"mitos.run/mitos/internal/util/textfile"
)

const maxDockerfile = 1 << 20

// parse reads a Dockerfile's instructions. It leaves out each instruction that is malformed, and records it as a problem.
func parse(text string) (*dockerfile, error) {
	clean, err := textfile.Decode([]byte(text))
	if err != nil {
		return nil, invalidDockerfile(0, err.Error(), "Save it as UTF-8.")
	} else if len(clean) > maxDockerfile {
		return nil, invalidDockerfile(0, "it is over 1 MiB", "Move long scripts into files of the build context.")
	}
	d := &dockerfile{text: clean, nodes: map[int]*Step{}, planned: map[int]*Stage{}, argsOf: map[*Stage][]string{}}
	parsed, err := parser.Parse(strings.NewReader(string(clean)))
	if err != nil {
		d.addSyntaxProblem(err)
		return nil, d.problemsError()
	} else if len(parsed.AST.Children) > MaxSteps {
		return nil, invalidDockerfile(0, fmt.Sprintf("it has over %d instructions", MaxSteps), "Combine some of the instructions.")
	}
	d.escape = parsed.EscapeToken
	for index, node := range parsed.AST.Children {
		d.nodes[node.StartLine] = &Step{Index: index, Line: node.StartLine, Kind: strings.ToLower(node.Value), Text: node.Original}
	}
	parsed.AST.Children = slices.DeleteFunc(parsed.AST.Children, func(node *parser.Node) bool {
		_, err := instructions.ParseInstruction(node)
		if err != nil {
			d.addSyntaxProblem(err)
		}
		return err != nil
	})
	d.startChecks()
	d.stages, d.globalArgs, err = instructions.Parse(parsed.AST, d.lint)
	switch {
	case len(d.problems) > 0 && (err != nil || len(d.stages) == 0):
		return nil, d.problemsError()
	case err != nil:
		d.addSyntaxProblem(err)
		return nil, d.problemsError()
	case len(d.stages) == 0:
		return nil, invalidDockerfile(0, "it has no FROM", "Begin it with a line such as FROM python.")
	}
	d.checkFile(parsed)
	return d, nil
}

// addSyntaxProblem records an error of BuildKit's parser.
func (d *dockerfile) addSyntaxProblem(err error) {
	line, text := 0, ""
	if located, ok := errors.AsType[*parser.LocationError](err); ok && len(located.Locations) > 0 && len(located.Locations[0]) > 0 {
		line, err = located.Locations[0][0].Start.Line, located
	}
	if step := d.nodes[line]; step != nil {
		text = step.Text
	}
	remedy := "Fix the line. docs/dockerfiles.md lists the instructions."
	if strings.Contains(err.Error(), "unterminated heredoc") {
		remedy = "End the heredoc with a line that has only its name, with no space before or after it."
	}
	d.problems = append(d.problems, problem{line, fmt.Sprintf("%.300s", hideCredentials(err.Error())) + oddityNote(text), remedy})
}

// parseTrigger reads the instruction that follows ONBUILD.
func parseTrigger(text string) (instructions.Command, error) {
	parsed, err := parser.Parse(strings.NewReader(text))
	if err != nil {
		return nil, err
	} else if len(parsed.AST.Children) != 1 {
		return nil, errors.New("it is not exactly one instruction")
	}
	return instructions.ParseCommand(parsed.AST.Children[0])
}
