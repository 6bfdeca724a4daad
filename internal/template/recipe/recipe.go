// Package recipe turns a Dockerfile, or a spec's steps, into stages in which nothing is left to look up or expand.
package recipe

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/template/image"
)

// MaxSteps bounds the instructions of a Dockerfile, and the steps and init lines of a spec.
const MaxSteps = 500

// World is what a recipe refers to.
type World interface {
	// Base finds an image, a pack or a template.
	Base(name string) (*Base, error)
	// Context returns the uploaded files.
	Context() (filetree.Tree, error)
	// Keep stores a file that the recipe itself holds.
	Keep(content string) (filetree.Entry, error)
	// Download stores the file at a URL. It may skip that if it has one with the checksum.
	Download(url, checksum string) (filetree.Entry, error)
}

// Base is what a stage begins with.
type Base struct {
	Name string
	// Description says which of the things that the name may mean it is.
	Description string
	// ID changes whenever the content does.
	ID string
	image.Config
	image.Launch
	Volumes []api.Volume
	// Dir is where steps run until one sets a folder.
	Dir string
	// Template says that it is one. Baked adds that its init lines left files, which are in none of its disks.
	Template, Baked bool
}

// Stage is a base and its steps, with the settings that they leave.
type Stage struct {
	Base *Base
	// Steps begin with those of the stage that it is FROM.
	Steps []*Step
	image.Config
	image.Launch
	Volumes []api.Volume
	Dir     string
}

// Step is one instruction. It changes files only if it has an Action.
type Step struct {
	// Index counts from zero, in the Dockerfile or in the spec's list.
	Index int
	// Line is zero in a spec.
	Line       int
	Kind, Text string
	Action     Action
}

// Action is a Run, a Copy, a Mkdir or a Capture.
type Action interface{ action() }

// Run is a command, or else a Script that names its own interpreter.
type Run struct {
	Argv, Env []string
	Dir, User string
	Script    string
	Offline   bool
}

// Mkdir makes folders.
type Mkdir struct {
	Paths []string
	User  string
}

// Capture takes the files that a template's init lines left.
type Capture struct{}

func (Run) action()     {}
func (Mkdir) action()   {}
func (Capture) action() {}
func (Copy) action()    {}

// Recipe is what a build has to do.
type Recipe struct {
	// Stages are those that are needed, each after those that it needs. The last is the template.
	Stages []*Stage
	Notes  []string
}

// Final returns the stage that becomes the template.
func (r Recipe) Final() *Stage { return r.Stages[len(r.Stages)-1] }

// New plans a spec's build.
func New(spec api.TemplateSpec, world World) (recipe Recipe, err error) {
	if spec.Dockerfile != "" {
		recipe, err = fromDockerfile(spec, world)
	} else {
		recipe, err = fromSteps(spec, world)
	}
	if err != nil {
		return recipe, err
	}
	final := recipe.Final()
	if slices.Equal(final.Entrypoint, []string{""}) {
		final.Entrypoint = nil
	}
	if spec.Start != "" {
		final.Entrypoint, final.Cmd, final.Check, final.Ports = nil, final.InShell(spec.Start), nil, nil
	}
	if spec.Ready != "" {
		final.Check = final.InShell(spec.Ready)
	}
	final.Volumes, err = mergeVolumes(final.Volumes, spec.Volumes)
	return recipe, err
}

func newStage(base *Base) *Stage {
	return (&Stage{Base: base, Config: base.Config, Launch: base.Launch, Volumes: base.Volumes, Dir: path.Join("/", cmp.Or(base.WorkDir, base.Dir))}).clone()
}

func (s *Stage) clone() *Stage {
	twin := *s
	twin.Steps, twin.Env, twin.Ports, twin.Volumes = slices.Clone(s.Steps), slices.Clone(s.Env), slices.Clone(s.Ports), slices.Clone(s.Volumes)
	twin.Labels = map[string]string{}
	maps.Copy(twin.Labels, s.Labels)
	return &twin
}

// begin adds the step that names a stage's base.
func (s *Stage) begin(step *Step) {
	if s.Steps = append(s.Steps, step); len(s.Steps) > 1 {
		return
	}
	if step.Text += " (" + s.Base.Description + ")"; s.Base.Baked {
		step.Action = Capture{}
	}
}

// resolve keeps a final slash, which says that a destination is a folder.
func (s *Stage) resolve(name string) string {
	resolved := path.Clean(name)
	if !path.IsAbs(name) {
		resolved = path.Join(s.Dir, name)
	}
	if base := path.Base(name); resolved != "/" && (strings.HasSuffix(name, "/") || base == "." || base == "..") {
		resolved += "/"
	}
	return resolved
}

func (s *Stage) setWorkdir(dir string) Action {
	s.Dir = path.Clean(s.resolve(dir))
	s.WorkDir = s.Dir
	return Mkdir{[]string{s.Dir}, s.User}
}

// Name says which step it is.
func (s *Step) Name() string {
	if s.Line > 0 {
		return fmt.Sprintf("line %d", s.Line)
	}
	return fmt.Sprintf("%s[%d]", s.Kind, s.Index)
}

var password = regexp.MustCompile(`://[^/@\s]*@`)

// String is one short line, without the passwords of its URLs.
func (s *Step) String() string {
	text := password.ReplaceAllString(strings.Join(strings.Fields(s.Text), " "), "://…@")
	if short := fmt.Sprintf("%.160s", text); short != text {
		return short + "…"
	}
	return text
}

// Failure describes a step that did not succeed.
func (s *Step) Failure(cause, output string) *api.Error {
	failure := api.NewError(api.CodeBuildFailed, fmt.Sprintf("%s failed: %s", s.Name(), s), cause,
		"Fix the step and build again; those before it are cached. A template of the same name, if any, is still in service.")
	if s.Line > 0 {
		failure = failure.With("line", s.Line)
	}
	return failure.With("index", s.Index).With("kind", s.Kind).With("output", output)
}
