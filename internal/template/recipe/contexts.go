package recipe

import (
	"maps"
	"path"
	"slices"
	"strings"

	reference "github.com/google/go-containerregistry/pkg/name"
	"github.com/moby/buildkit/frontend/dockerfile/instructions"

	"mitos.run/mitos/api"
)

// sameName reports whether two names of stages, contexts or images are the same, as alpine and docker.io/library/alpine:latest are.
func sameName(a, b string) bool {
	first, errA := reference.ParseReference(a)
	second, errB := reference.ParseReference(b)
	return strings.EqualFold(a, b) || errA == nil && errB == nil && first.Name() == second.Name()
}

// namedContext returns what the request gives for a name: the digest of an upload, or an image. Both are empty if it gives nothing.
func (d *dockerfile) namedContext(name string) (digest, image string) {
	for _, given := range slices.Sorted(maps.Keys(d.spec.NamedContexts)) {
		if name == "" || name == Scratch || !sameName(given, name) {
			continue
		}
		if image, isImage := strings.CutPrefix(d.spec.NamedContexts[given], api.ImageContextPrefix); isImage {
			return "", image
		}
		return d.spec.NamedContexts[given], ""
	}
	return "", ""
}

// stageOfContext returns a stage that holds only the files of an upload. user is the step that names the upload.
func (d *dockerfile) stageOfContext(user *Step, name, digest string) (*Stage, error) {
	stage, err := d.stageOfImage(user, Scratch)
	if err != nil {
		return nil, err
	}
	files, err := d.resolver.Context(digest)
	stage.Steps = []*Step{{
		Index: user.Index, Line: user.Line, Kind: "copy", Text: "COPY --from=" + name + " . /", Action: Copy{Path: "/", Sources: []Source{{Files: files}}},
	}}
	return stage, err
}

// ContextPatterns lists the patterns that a Dockerfile may read from the build context of this name. The main context's name is empty.
// It returns only "." if every file may be needed, as when a pattern has variables, which are not expanded until the build.
func ContextPatterns(text, name string) (patterns []string, _ error) {
	d, err := parse(text)
	if err != nil {
		return nil, err
	}
	for _, stage := range d.stages {
		if name != "" && (sameName(stage.Name, name) || sameName(stage.BaseName, name) || strings.Contains(stage.BaseName, "$")) {
			return []string{"."}, nil
		}
		for _, command := range stage.Commands {
			patterns = append(patterns, patternsOf(command, name)...)
		}
	}
	if strings.ContainsAny(strings.Join(patterns, ""), "$\"'"+string(d.escape)) {
		return []string{"."}, nil
	}
	return patterns, nil
}

// patternsOf lists the patterns that one instruction reads from the build context of this name.
func patternsOf(command instructions.Command, name string) (patterns []string) {
	switch c := command.(type) {
	case *instructions.CopyCommand:
		for _, source := range c.SourcePaths {
			if sameName(c.From, name) {
				patterns = append(patterns, BeforeDoubleStar(source))
			}
		}
	case *instructions.AddCommand:
		if name == "" {
			return slices.DeleteFunc(c.SourcePaths, isRemote)
		}
	case *instructions.RunCommand:
		// BuildKit's parser reads a mount's options only while it expands them. This fails if an option such as type or uid is a variable.
		if c.Expand(func(word string) (string, error) { return word, nil }) != nil {
			return []string{"."}
		}
		for _, m := range instructions.GetMounts(c) {
			if sameName(m.From, name) && (m.Type == BindMount || m.Type == CacheMount && name != "") {
				patterns = append(patterns, path.Join(".", m.Source))
			}
		}
	case *instructions.OnbuildCommand:
		if trigger, err := parseTrigger(c.Expression); err == nil {
			return patternsOf(trigger, name)
		}
	}
	return patterns
}
