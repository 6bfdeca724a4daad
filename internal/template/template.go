// Package template turns images and build steps into snapshots, and keeps them.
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

	// defaultPrefix begins the name of the template that is made for an image when it is first used.
	defaultPrefix = "mitos-default-"
)

// Defaults is how commands run in a template's sandboxes, unless they say otherwise.
type Defaults struct {
	image.Config
	// Interpreter is the start of an argv that runs source code.
	Interpreter []string     `json:"interpreter"`
	Volumes     []api.Volume `json:"volumes,omitempty"`
}

// Dir returns where relative paths start.
func (d Defaults) Dir() string { return path.Join("/", cmp.Or(d.WorkDir, recipe.DefaultDir)) }

// Command runs with the image's environment, folder and user.
func (d Defaults) Command(timeout time.Duration, argv ...string) guest.Command {
	return guest.Command{Argv: argv, Env: d.Env, Dir: d.Dir(), User: d.User, Timeout: timeout}
}

// WarmInterpreter runs an empty cell in Python's interpreter, which it starts if need be. An image may have none that works.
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

type record struct {
	Version int              `json:"version"`
	Name    string           `json:"name"`
	Spec    api.TemplateSpec `json:"spec"`
	// Base is what the last stage is built on, and ImageID identifies the root.
	Base    string `json:"base"`
	ImageID string `json:"image_id"`
	// ID changes whenever the content of the root or of its overlays does.
	ID       store.ID `json:"id"`
	Overlays int      `json:"overlays,omitempty"`
	Defaults Defaults `json:"defaults"`
	// Launch has the start command, which runs in StartDir.
	Launch   image.Launch `json:"launch,omitzero"`
	StartDir string       `json:"start_dir,omitempty"`
	// Resources is the size of a sandbox that asks for none.
	Resources api.Resources `json:"resources"`
	// Salt keeps init lines from being taken from before the last build without the cache.
	Salt      string    `json:"salt,omitempty"`
	Origin    string    `json:"origin,omitempty"`
	Edition   string    `json:"edition,omitempty"`
	CreatedAt time.Time `json:"created_at"`
}

// template is one build: read-only disks, and a snapshot for each shape that has been asked for.
// A build of the same name gets a new folder, so this one never changes under those who use it.
type template struct {
	record
	// site is the scope that holds its folder.
	site *scope.Scope
	dir  string

	// users and retired belong to the store's lock. The folder goes with the last user of a retired template.
	users   int
	retired bool

	// replacing keeps a stale snapshot's files in place while they are read.
	replacing sync.RWMutex
}

func (t *template) diskFiles() []string { return vmm.Shape{Overlays: t.Overlays}.ReadOnlyFiles() }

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

// DefaultName names the template of an image. It holds the image itself where that makes a valid name, and otherwise a slug of it with a digest.
func DefaultName(imageName string) string {
	if name := defaultPrefix + imageName; api.CheckName(name) == nil {
		return name
	}
	digest := sha256.Sum256([]byte(imageName))
	slug := notInName.ReplaceAllString(strings.ToLower(path.Base(imageName)), "-")
	return defaultPrefix + strings.TrimLeft(fmt.Sprintf("%s-%x", strings.Trim(fmt.Sprintf("%.36s", slug), "-"), digest[:5]), "-")
}

// findSource keeps the layers that it pulls in a store, which may be nil if it is to pull none.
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
