package devcontainer

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
)

var (
	variable = regexp.MustCompile(`\$\{[^{}]*\}`)
	// containerVariable is a variable that only the container can give a value: a name, and perhaps a default.
	containerVariable = regexp.MustCompile(`\$\{containerEnv:(\w+)(?::([^{}]*))?\}`)
)

// substitute replaces the variables in every string of a JSON value. It leaves unknown variables as they are, since they may be a shell's.
func (c *Config) substitute(value any) any {
	switch value := value.(type) {
	case string:
		return variable.ReplaceAllStringFunc(value, c.valueOf)
	case []any:
		for i := range value {
			value[i] = c.substitute(value[i])
		}
	case map[string]any:
		for name := range value {
			value[name] = c.substitute(value[name])
		}
	}
	return value
}

func (c *Config) valueOf(reference string) string {
	kind, argument, _ := strings.Cut(reference[len("${"):len(reference)-len("}")], ":")
	switch kind {
	case "localEnv", "env":
		name, fallback, _ := strings.Cut(argument, ":")
		return cmp.Or(os.Getenv(name), fallback)
	case "localWorkspaceFolder":
		return c.Project
	case "localWorkspaceFolderBasename":
		return filepath.Base(c.Project)
	case "containerWorkspaceFolder":
		return c.WorkspaceFolder
	case "containerWorkspaceFolderBasename":
		return path.Base(c.WorkspaceFolder)
	case "devcontainerId":
		return fmt.Sprintf("%.16x", sha256.Sum256([]byte(c.dir)))
	}
	return reference
}

// quote returns text as one word. A shell and a Dockerfile read the word alike, whatever the Dockerfile's escape character is.
func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'"'"'`) + "'" }

func quoteAll(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = quote(word)
	}
	return strings.Join(quoted, " ")
}

// quoteRemote is quote for a value of remoteEnv, in which ${containerEnv:NAME} stands for the container's own variable.
func quoteRemote(text string) string {
	var word strings.Builder
	for {
		match := containerVariable.FindStringSubmatchIndex(text)
		if match == nil {
			return word.String() + quote(text)
		}
		word.WriteString(quote(text[:match[0]]))
		if name := text[match[2]:match[3]]; match[4] < 0 {
			word.WriteString("${" + name + "}")
		} else {
			word.WriteString("${" + name + ":-" + quote(text[match[4]:match[5]]) + "}")
		}
		text = text[match[1]:]
	}
}
