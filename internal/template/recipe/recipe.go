// Package recipe plans a template's build. It turns a Dockerfile, or a spec's build steps, into stages of steps
// in which every name has been looked up and every variable expanded. The package template then runs those steps.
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

// MaxSteps limits the number of instructions in a Dockerfile, and the number of steps and init lines in a spec.
const MaxSteps = 500

// Scratch is the name of the empty image, as in Docker.
const Scratch = "scratch"

// Resolver supplies the images and files that a recipe refers to.
type Resolver interface {
	// Base finds an image, a pack or a template.
	Base(name string) (*Base, error)
	// Context returns the files of the upload with this digest.
	Context(digest string) (filetree.Tree, error)
	// StoreFile stores a file whose content is in the recipe itself, as a heredoc.
	StoreFile(content string) (filetree.Entry, error)
	// Download fetches and stores the file at a URL. It may skip the fetch if it already has a file with the checksum.
	Download(url, checksum string) (filetree.Entry, error)
	// Clone fetches and stores the files of a git repository, for a step that adds them.
	Clone(step *Step, repository Repository) (filetree.Tree, error)
}

// Base is the image, pack or template that a stage starts from.
type Base struct {
	Name string
	// Description tells the user what the name resolved to, such as "a template".
	Description string
	// ID changes whenever the content does.
	ID string
	image.Config
	image.Launch
	Volumes []api.Volume
	// Dir is the working directory of steps until a step sets another.
	Dir string
	// IsTemplate is set if the base is a template.
	IsTemplate bool
	// HasInitFiles is set if the base has init lines. The files that they wrote are only in its snapshot, not on its read-only disks.
	HasInitFiles bool
}

// Stage is a base and the steps on top of it, with the settings that result from those steps.
type Stage struct {
	Base *Base
	// Steps begins with the steps of the earlier stage that this stage is built FROM, if any.
	Steps []*Step
	image.Config
	image.Launch
	Volumes []api.Volume
	Dir     string
}

// Step is one instruction. It changes files only if it has an Action.
type Step struct {
	// Index is the step's position in the Dockerfile or in the spec's list, from zero.
	Index int
	// Line is the step's line in the Dockerfile. It is zero for a spec's step.
	Line       int
	Kind, Text string
	Action     Action
}

// Action is a Run, a Copy, a Mkdir or a Capture.
// An action's JSON is part of its step's cache key, so renaming one of its fields invalidates cached steps.
type Action interface{ action() }

// Run runs Argv, or else a Script that names its own interpreter in a #! line.
type Run struct {
	Argv, Env []string
	Dir, User string
	Script    string
	Offline   bool
	Mounts    []Mount `json:",omitempty"`
	// Hostname repeats Recipe.Hostname, so that it is part of the cache key.
	Hostname string `json:",omitzero"`
	// ProxyEnv holds the proxy arguments, which Env overrides. They may hold passwords and do not change the result, so the key leaves them out.
	ProxyEnv []string `json:"-"`
}

// Mkdir makes folders.
type Mkdir struct {
	Paths []string
	User  string
}

// Capture turns the files that a base template's init lines wrote into a layer.
type Capture struct{}

func (Run) action()     {}
func (Mkdir) action()   {}
func (Capture) action() {}
func (Copy) action()    {}

// Recipe is what a build has to do.
type Recipe struct {
	// Stages holds only the stages that are needed, each after the stages that it depends on. The last becomes the template.
	Stages []*Stage
	// Hostname is the host name of the VMs that run the steps, if the request chose one.
	Hostname string
	Notes    []string
}

// Final returns the stage that becomes the template.
func (r Recipe) Final() *Stage { return r.Stages[len(r.Stages)-1] }

// New plans a spec's build.
func New(spec api.TemplateSpec, resolver Resolver) (recipe Recipe, err error) {
	if spec.Dockerfile != "" {
		recipe, err = fromDockerfile(spec, resolver)
	} else {
		recipe, err = fromSteps(spec, resolver)
	}
	if err != nil {
		return recipe, err
	}
	recipe.noteOddSpaces()
	final := recipe.Final()
	if slices.Equal(final.Entrypoint, []string{""}) {
		final.Entrypoint = nil
	}
	if spec.Start != "" {
		final.SetStart(final.InShell(spec.Start))
	}
	if spec.Ready != "" {
		final.Check, final.CheckOptions = final.InShell(spec.Ready), image.CheckOptions{}
	}
	final.Volumes, err = mergeVolumes(final.Volumes, spec.Volumes)
	return recipe, err
}

func newStage(base *Base) *Stage {
	return (&Stage{Base: base, Config: base.Config, Launch: base.Launch, Volumes: base.Volumes, Dir: path.Join("/", cmp.Or(base.WorkDir, base.Dir))}).clone()
}

func (s *Stage) clone() *Stage {
	cloned := *s
	cloned.Steps, cloned.Env, cloned.Ports, cloned.Volumes = slices.Clone(s.Steps), slices.Clone(s.Env), slices.Clone(s.Ports), slices.Clone(s.Volumes)
	cloned.OnBuild = slices.Clone(s.OnBuild)
	cloned.Labels = map[string]string{}
	maps.Copy(cloned.Labels, s.Labels)
	return &cloned
}

// begin adds the step that names a stage's base.
func (s *Stage) begin(step *Step) {
	s.Steps = append(s.Steps, step)
	if len(s.Steps) > 1 {
		return
	}
	step.Text += " (" + s.Base.Description + ")"
	if s.Base.HasInitFiles {
		step.Action = Capture{}
	}
}

// resolve makes a path absolute. It keeps a final slash, which marks a destination as a folder.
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

// Name identifies the step in messages, such as "line 4" or "run[2]".
func (s *Step) Name() string {
	if s.Line > 0 {
		return fmt.Sprintf("line %d", s.Line)
	}
	return fmt.Sprintf("%s[%d]", s.Kind, s.Index)
}

var password = regexp.MustCompile(`://[^/@\s]*@`)

// hideCredentials removes the user and password from each URL in a text.
func hideCredentials(text string) string { return password.ReplaceAllString(text, "://…@") }

// String returns the step's text as one short line, with the credentials in URLs hidden.
func (s *Step) String() string {
	text := hideCredentials(strings.Join(strings.Fields(s.Text), " "))
	if short := fmt.Sprintf("%.160s", text); short != text {
		return short + "…"
	}
	return text
}

// Failure describes a step that did not succeed.
func (s *Step) Failure(cause, output string) *api.Error {
	failure := api.NewError(api.CodeBuildFailed, fmt.Sprintf("%s failed: %s", s.Name(), s), cause+oddityNote(s.Text),
		"Fix the step and build again; the steps before it are cached. A template of the same name, if any, is still in service.")
	if s.Line > 0 {
		failure = failure.With("line", s.Line)
	}
	return failure.With("index", s.Index).With("kind", s.Kind).With("output", output)
}
