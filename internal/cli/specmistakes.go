package cli

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/textfile"
)

// This file explains why a spec cannot be read, in the user's terms rather than the parser's.

// otherFormat returns an error that says which flag takes the file, if it is a Compose file or a devcontainer.json. Otherwise it returns nil.
func otherFormat(input, path string, text []byte) error {
	var fields map[string]any
	_ = yaml.Unmarshal(withoutJSONComments(text), &fields) // text that is not a mapping has no fields
	has := func(name string) bool { _, present := fields[name]; return present }
	devcontainerFields := []string{"build", "containerEnv", "customizations", "dockerComposeFile", "dockerFile", "features", "forwardPorts", "postCreateCommand", "remoteUser"}
	switch {
	case has("services") || has("include"):
		return api.Invalid(input, path+" is a Compose file", "Build it with --compose "+path+".")
	case strings.HasSuffix(filepath.Base(path), "devcontainer.json") || slices.ContainsFunc(devcontainerFields, has) && !has("steps") && !has("build_steps"):
		return api.Invalid(input, path+" is a devcontainer.json", "Build it with --devcontainer "+path+".")
	}
	return nil
}

var fromLine = regexp.MustCompile(`(?m)^FROM\s`)

// explainSpec returns the error for a spec that parseSpec has refused.
func explainSpec(path string, text []byte, failure error) error {
	if err := otherFormat("spec", path, text); err != nil {
		return err
	} else if fromLine.Match(text) {
		return api.Invalid("spec", path+" is a Dockerfile", "Build it with -f "+path+".")
	}
	if err := explainOddity("spec", path, text, func(text []byte) error { _, err := parseSpec(text); return err }); err != nil {
		return err
	}
	return api.Invalid("spec", path+": "+inPlainWords(failure),
		"Write YAML or JSON, saved as UTF-8, with the fields image, build_steps, init, start, ready, volumes, resources, network and isolation. "+
			`Quote a line that begins with a symbol or holds ": ".`)
}

var leadingTab = regexp.MustCompile(`^[ -]*\t`)

// explainOddity returns an error that names the character that keeps parse from reading a file. It returns nil if it finds no such character.
func explainOddity(input, path string, text []byte, parse func([]byte) error) error {
	line, oddity := findOddity(strings.Split(string(text), "\n"), parse)
	if oddity == "" {
		return nil
	}
	return api.Invalid(input, fmt.Sprintf("%s: line %d has %s", path, line, oddity), "Remove it, or type the plain character in its place. YAML is indented with spaces.")
}

// findOddity looks for a character that keeps a file from being read. Such characters are fine inside a script,
// so it blames a line only if the file can be read with every such line retyped, but not with this line left as it is.
func findOddity(lines []string, parse func([]byte) error) (line int, oddity string) {
	const maxSuspects = 200
	oddities, suspects := map[int]string{}, []int{}
	for i, text := range lines {
		if oddities[i] = textfile.Oddity(text); oddities[i] == "" && leadingTab.MatchString(text) {
			oddities[i] = "a tab in its indentation"
		}
		if oddities[i] != "" {
			suspects = append(suspects, i)
		}
	}
	for _, tabWidth := range []int{2, 4, 8} {
		readable := func(except int) bool {
			retyped := slices.Clone(lines)
			for _, i := range suspects {
				if i != except {
					retyped[i] = retype(lines[i], tabWidth)
				}
			}
			return parse([]byte(strings.Join(retyped, "\n"))) == nil
		}
		if len(suspects) == 0 || !readable(-1) {
			continue
		}
		for _, i := range suspects[:min(len(suspects), maxSuspects)] {
			if !readable(i) {
				return i + 1, oddities[i]
			}
		}
	}
	// The file has other mistakes too. A fence is never right at the start of a line, and it may hide the rest of the text from the parser.
	if fence := slices.IndexFunc(lines, func(text string) bool { return strings.HasPrefix(text, "```") }); fence >= 0 {
		return fence + 1, oddities[fence]
	}
	return 0, ""
}

// retype returns a line as it would be typed on a plain keyboard.
func retype(line string, tabWidth int) string {
	if strings.HasPrefix(strings.TrimSpace(line), "```") {
		return ""
	}
	line = strings.NewReplacer("\t", strings.Repeat(" ", tabWidth), "‘", "'", "’", "'", "‚", "'", "“", `"`, "”", `"`, "„", `"`, "–", "-", "—", "-", "−", "-", "：", ": ", "，", ",").Replace(line)
	return strings.Map(func(r rune) rune {
		if !textfile.IsHidden(r) {
			return r
		} else if unicode.IsSpace(r) {
			return ' '
		}
		return -1
	}, line)
}

// refuseMisread catches text that YAML reads without complaint, but not as its author meant.
func refuseMisread(node *yaml.Node, isKey bool, lines []string) error {
	if node.Kind == yaml.ScalarNode && node.Line <= len(lines) {
		line, isPlain := []rune(lines[node.Line-1]), node.Style == 0
		first, _ := utf8.DecodeRuneInString(node.Value)
		switch {
		// In a step such as `! grep -q x file`, YAML would take the first word for a tag, and drop it.
		case node.Column <= len(line) && line[node.Column-1] == '!':
			return fmt.Errorf("line %d: YAML reads the ! as a tag", node.Line)
		case strings.ContainsRune(node.Value, 0):
			return fmt.Errorf("line %d has a NUL character (U+0000), which no command or variable can hold", node.Line)
		case isKey && strings.ContainsFunc(node.Value, textfile.IsHidden), isPlain && (textfile.IsHidden(first) || strings.ContainsRune("‘“„", first)):
			return fmt.Errorf("line %d has %s", node.Line, textfile.Oddity(node.Value))
		}
	}
	for i, child := range node.Content {
		if err := refuseMisread(child, node.Kind == yaml.MappingNode && i%2 == 0, lines); err != nil {
			return err
		}
	}
	return nil
}

var (
	unknownField = regexp.MustCompile(`field (.*) not found in type .*`)
	repeatField  = regexp.MustCompile(`field (.*) already set in type .*`)
	wrongType    = regexp.MustCompile(`(?s)cannot unmarshal !!(\w+)(.*) into (.*)`)
)

// inPlainWords rewrites the parser's error, which names Go's types.
func inPlainWords(err error) string {
	problems := []string{strings.TrimPrefix(err.Error(), "yaml: ")}
	if typeErr, ok := errors.AsType[*yaml.TypeError](err); ok {
		problems = slices.Clone(typeErr.Errors)
	}
	for i, problem := range problems {
		problem = repeatField.ReplaceAllString(unknownField.ReplaceAllString(problem, `there is no field "$1" here`), `the field "$1" is given twice`)
		if parts := wrongType.FindStringSubmatch(problem); parts != nil {
			found, wanted := map[string]string{"seq": "a list", "map": "a mapping"}[parts[1]], "a mapping of names to values"
			if found == "" {
				found = "the value" + parts[2]
			}
			if strings.HasPrefix(parts[3], "[]") {
				wanted = "a list"
			} else if slices.Contains([]string{"string", "bool", "api.Quantity", "api.ForkPolicy", "api.Isolation"}, parts[3]) {
				wanted = "a single value"
			}
			problem = strings.TrimSuffix(problem, parts[0]) + "expected " + wanted + ", but found " + found
		}
		problems[i] = strings.Join(strings.Fields(problem), " ")
	}
	return strings.Join(problems, "; ")
}
