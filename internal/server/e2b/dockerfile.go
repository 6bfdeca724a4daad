package e2b

// This file translates the steps of an E2B build to a Dockerfile.

import (
	"cmp"
	_ "embed"
	"encoding/json"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"mitos.run/mitos/api"
)

const (
	defaultUser = "user"
	defaultHome = "/home/user"

	// preferBash runs its argument with bash if the image has bash, and otherwise with sh.
	preferBash = `command -v bash > /dev/null && exec bash -c "$0"; exec sh -c "$0"`
)

//go:embed prepare.sh
var prepareScript string

// singleWord matches text that is safe in a Dockerfile without quotes: an image, a user, a mode or a variable's name.
var singleWord = regexp.MustCompile(`^\w[\w./:@-]*$`)

// step is one step of a build. The meaning of its arguments depends on its type.
type step struct {
	Type      string   `json:"type"`
	Args      []string `json:"args"`
	FilesHash string   `json:"filesHash"`
	Force     bool     `json:"force"`
}

// dockerfileWriter writes E2B's steps as a Dockerfile.
type dockerfileWriter struct {
	strings.Builder
	user string
}

// newDockerfile starts a Dockerfile on a base, which is an image or a template.
// E2B ignores an image's start command and working directory, so for an image those are reset.
func newDockerfile(base string, isImage bool) *dockerfileWriter {
	r := &dockerfileWriter{user: defaultUser}
	r.line("FROM", base)
	r.line("USER root")
	r.line("RUN", asArray("/bin/sh", "-c", prepareScript))
	r.line("SHELL", asArray("/bin/sh", "-c", preferBash))
	r.line("USER", r.user)
	if isImage {
		r.line("WORKDIR", defaultHome)
		r.line("ENTRYPOINT []")
		r.line("CMD []")
		r.line("HEALTHCHECK NONE")
	}
	return r
}

func (r *dockerfileWriter) line(words ...string) { r.WriteString(strings.Join(words, " ") + "\n") }

func asArray(texts ...string) string {
	var array strings.Builder
	encoder := json.NewEncoder(&array)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(texts) // cannot fail
	return strings.TrimSpace(array.String())
}

// quoted puts text in double quotes. Variables in the text are still expanded, as they are in E2B.
func quoted(text string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text) + `"`
}

func (r *dockerfileWriter) add(s step) error {
	arg := func(i int) string { return append(slices.Clone(s.Args), "", "", "", "")[i] }
	words := func(texts ...string) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return !singleWord.MatchString(text) })
	}
	switch kind := strings.ToUpper(s.Type); {
	case kind != "RUN" && strings.ContainsAny(strings.Join(s.Args, ""), "\r\n"):
		return unsupported(fmt.Sprintf("a line break in a step of the type %.20q", s.Type), "Put the text in a file.")
	case kind == "RUN" && words(cmp.Or(arg(1), r.user)):
		r.line("USER", cmp.Or(arg(1), r.user))
		r.line("RUN", asArray("/bin/sh", "-c", preferBash, arg(0)))
		r.line("USER", r.user)
	case kind == "USER" && words(arg(0)):
		r.user = arg(0)
		r.line("USER", r.user)
	case kind == "WORKDIR":
		r.line("WORKDIR", quoted(arg(0)))
	case kind == "ENV" && len(s.Args)%2 == 0:
		for pair := range slices.Chunk(s.Args, 2) {
			r.line("ENV", quoted(pair[0])+"="+quoted(pair[1]))
		}
	case kind == "COPY" && words(s.FilesHash, cmp.Or(arg(2), r.user), cmp.Or(arg(3), "0")):
		flags := "--chown=" + cmp.Or(arg(2), r.user)
		if arg(3) != "" {
			flags += " --chmod=" + arg(3)
		}
		r.line("COPY", flags, asArray(quoted(path.Join(s.FilesHash, beforeWildcard(arg(0)))), quoted(arg(1))))
	default:
		return api.Invalid("step", fmt.Sprintf("its type %.20q is not known, or its user or mode is not a single word", s.Type), "Use RUN, COPY, ENV, WORKDIR or USER.")
	}
	return nil
}

// beforeWildcard returns the folder above a pattern's first wildcard, or the whole path if it has none.
// To copy that whole folder is right, because the SDK uploads only the files that match.
func beforeWildcard(pattern string) string {
	if wildcard := strings.IndexAny(pattern, "*?[{"); wildcard >= 0 {
		pattern, _ = path.Split(pattern[:wildcard])
	}
	return path.Clean("/" + pattern)
}
