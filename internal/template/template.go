// Package template turns images and build steps into the snapshots that sandboxes start from, and stores them.
//
// A template is a read-only root disk, overlay disks that hold what its build steps changed, and a snapshot for each VM size.
// Store is the entry point. It builds, leases, repairs, pushes and pulls templates.
//
// The packages below this one supply the parts of a build: recipe plans the steps, image and pack provide root filesystems,
// kernel provides the guest kernel, cache keeps finished disks, and transfer moves templates between machines.
package template

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/interpreter"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

const (
	recordFile    = "template.json"
	recordVersion = 1
	snapshotsDir  = "snapshots"

	// defaultPrefix begins the name of an image's default template, which is built when the image is first used.
	defaultPrefix = "mitos-default-"
)

// Defaults holds the settings that commands in a template's sandboxes run with, unless a command overrides them.
type Defaults struct {
	image.Config
	// Interpreter is the argv prefix that runs source code, such as python -c.
	Interpreter []string     `json:"interpreter"`
	Volumes     []api.Volume `json:"volumes,omitempty"`
	// Docker says that Docker's daemon is started whenever a guest boots.
	Docker bool `json:"docker,omitempty"`
	// StopSignal, if set, is sent to the start command before a sandbox ends.
	StopSignal syscall.Signal `json:"stop_signal,omitempty"`
}

// Dir returns the working directory, against which relative paths are resolved.
func (d Defaults) Dir() string { return path.Join("/", cmp.Or(d.WorkDir, recipe.DefaultDir)) }

// Command returns a command that runs argv with the image's environment, working directory and user.
func (d Defaults) Command(timeout time.Duration, argv ...string) guest.Command {
	return guest.Command{Argv: argv, Env: d.Env, Dir: d.Dir(), User: d.User, Timeout: timeout}
}

// WarmInterpreter runs an empty cell in Python's interpreter, which starts the interpreter if it is not running.
// It is not an error if the image has no working Python.
func (d Defaults) WarmInterpreter(ctx context.Context, interpreters *interpreter.Set) error {
	if d.Interpreter[0] == Shell {
		return nil
	}
	request := interpreter.Request{CodeRequest: api.CodeRequest{TimeoutMS: probeTimeout.Milliseconds()}, Launch: d.Command(0)}
	if _, err := interpreters.Run(ctx, request, func(api.Event) error { return nil }); !api.HasCode(err, api.CodeKernelUnavailable) {
		return err
	}
	return nil
}

// record is the stored description of a template, in recordFile.
type record struct {
	Version int              `json:"version"`
	Name    string           `json:"name"`
	Spec    api.TemplateSpec `json:"spec"`
	// Base names what the last stage is built on. ImageID identifies the image of the root disk.
	Base    string `json:"base"`
	ImageID string `json:"image_id"`
	// ID changes whenever the content of the root or of its overlays does.
	ID       store.ID `json:"id"`
	Overlays int      `json:"overlays,omitempty"`
	Defaults Defaults `json:"defaults"`
	// Launch holds the start command, which runs in StartDir.
	Launch   image.Launch `json:"launch,omitzero"`
	StartDir string       `json:"start_dir,omitempty"`
	// Stack is the Compose stack that is up in the snapshot, with absolute paths. It may come from the template that this one is built on.
	Stack *api.Compose `json:"stack,omitempty"`
	// Resources is the default size of the template's sandboxes.
	Resources api.Resources `json:"resources"`
	// Salt is part of the cache key of init lines. A build without the cache changes it, so that older results are never used again.
	Salt string `json:"salt,omitempty"`
	// Origin is the remote that the template was pulled from, if any.
	Origin string `json:"origin,omitempty"`
	// BuildID is how a cluster's controller recognises this build on each node.
	BuildID   string    `json:"edition,omitempty"`
	CreatedAt time.Time `json:"created_at"`
}

// template is one build: read-only disks, and a snapshot for each shape that has been asked for.
// A later build of the same name gets a new folder, so a template never changes while it is in use.
type template struct {
	record
	// scope is the storage scope that holds the template's folder.
	scope *scope.Scope
	dir   string

	// Store.mu guards users and retired. A retired template's folder is removed when its last user releases it.
	users   int
	retired bool

	// replacing is read-locked while a snapshot's files are in use, and write-locked to replace or remove them.
	replacing sync.RWMutex
}

func (t *template) diskFiles() []string { return vmm.Shape{Overlays: t.Overlays}.ImageFiles() }

func (t *template) diskPaths() (paths []string) {
	for _, name := range t.diskFiles() {
		paths = append(paths, filepath.Join(t.dir, name))
	}
	return paths
}

func (t *template) snapshotDir(shape vmm.Shape) string {
	return filepath.Join(t.dir, snapshotsDir, fmt.Sprintf("cpu%d-memory%d-disk%d", shape.CPUs, shape.MemoryMiB, shape.DiskMiB))
}

func (t *template) describe() api.Template {
	size, _ := dirtree.Size(t.dir)
	return api.Template{Name: t.Name, TemplateSpec: t.Spec, Base: t.Base, Labels: t.Launch.Labels, Origin: t.Origin, SizeBytes: size, CreatedAt: t.CreatedAt}
}

// Lease is a snapshot whose files stay in place until Release.
type Lease struct {
	*snapshot.Snapshot
	Template  string
	Image     string
	Isolation api.Isolation
	Allow     []string
	Defaults  Defaults
	Release   func()
}

var notInName = regexp.MustCompile(`[^a-z0-9]+`)

// DefaultName returns the name of an image's default template.
// The name contains the image's name if the result is valid, and otherwise a slug and a digest of the image's name.
func DefaultName(imageName string) string {
	if name := defaultPrefix + imageName; api.CheckName(name) == nil {
		return name
	}
	digest := sha256.Sum256([]byte(imageName))
	slug := notInName.ReplaceAllString(strings.ToLower(path.Base(imageName)), "-")
	return defaultPrefix + strings.TrimLeft(fmt.Sprintf("%s-%x", strings.Trim(fmt.Sprintf("%.36s", slug), "-"), digest[:5]), "-")
}

// findSource resolves an image name to a pack, a file or a registry reference.
// Pulled layers are kept in the store layers, which may be nil if the caller will not open the source.
func (s *Store) findSource(imageName string, layers *store.Store) (image.Source, error) {
	if builtin := pack.Find(imageName); builtin != nil {
		return builtin.SourceIn(s.Home)
	}
	if filepath.IsAbs(imageName) {
		return image.FromFile(imageName)
	}
	if strings.HasPrefix(imageName, ".") {
		return nil, api.Invalid("image", fmt.Sprintf("%.200q is a relative path, and the server has a working directory of its own", imageName),
			"Give the absolute path.")
	}
	return image.Registries{Mirrors: s.Mirrors, Layers: layers}.Source(imageName)
}
