// Package pack builds the packs: the built-in images, python, dev and shell, that templates can start from.
// A pack is built from the host's apt mirror, so that no container registry is needed. A host without a mirror uses public images.
package pack

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/guestfiles"
	"mitos.run/mitos/internal/template/image"
)

// The built-in packs.
const (
	Python = "python"
	Dev    = api.DevPack
	Shell  = "shell"

	Default = api.DefaultPack
)

// registryVariable is the environment variable that names a mirror of the public images, for a host that cannot reach them.
const registryVariable = "MITOS_PACK_REGISTRY"

// Pack is a built-in image.
type Pack struct {
	name string
	// revision must be changed whenever the pack's content is, so that templates of the older pack are rebuilt.
	revision string
	open     func(ctx context.Context, id, work string) (*image.Image, error)
	// Resources is the default size of the pack's sandboxes. The general default applies to what it leaves out.
	Resources api.Resources
	// Docker says that Docker's daemon runs in the pack's sandboxes.
	Docker bool
}

// Find returns the pack of this name, or nil.
func Find(name string) *Pack {
	switch name {
	case Python:
		return &Pack{name: name, revision: "python:1", open: openPython}
	case Dev:
		return &Pack{name: name, revision: "dev:1", open: openDev, Resources: api.Resources{Memory: "2Gi", Disk: "32Gi"}, Docker: true}
	case Shell:
		return &Pack{name: name, revision: "shell:1", open: openShell, Resources: api.Resources{Memory: "256Mi"}}
	}
	return nil
}

// SourceIn returns the pack from the state folder's installed guest files. If they lack it, it returns p, which builds the pack.
func (p *Pack) SourceIn(state home.Dir) (image.Source, error) {
	if installed, err := guestfiles.Pack(state, p.name); installed != nil || err != nil {
		return installed, err
	}
	if p.name == Dev {
		return devSource{p, state}, nil
	}
	return p, nil
}

// Stamp implements image.Source.
func (p *Pack) Stamp() string { return "pack:" + p.revision }

// Open implements image.Source.
func (p *Pack) Open(ctx context.Context, work string) (*image.Image, error) {
	return p.open(ctx, p.Stamp(), work)
}

// openShell returns an almost empty image. Like any image without a shell, it gets busybox when its template is built.
func openShell(_ context.Context, id, _ string) (*image.Image, error) {
	return image.FromLayers(id, image.Config{}, layerOf(
		file{name: "etc/passwd", content: "root:x:0:0:root:/root:/bin/sh\nnobody:x:65534:65534:nobody:/:/bin/false\n"},
		file{name: "etc/group", content: "root:x:0:\nnogroup:x:65534:\n"},
		file{name: "root/.profile"},
	)), nil
}

func openPublic(ctx context.Context, reference, work string) (*image.Image, error) {
	source, err := image.Registries{}.Source(path.Join(os.Getenv(registryVariable), reference))
	if err != nil {
		return nil, err
	}
	return source.Open(ctx, work)
}

type file struct {
	name, content string
}

func layerOf(files ...file) image.Layer {
	return func(context.Context) (io.ReadCloser, error) {
		var buffer bytes.Buffer
		archive := tar.NewWriter(&buffer)
		for _, f := range files {
			if err := archive.WriteHeader(&tar.Header{Name: f.name, Mode: 0o644, Size: int64(len(f.content))}); err != nil {
				return nil, err
			}
			if _, err := io.WriteString(archive, f.content); err != nil {
				return nil, err
			}
		}
		return io.NopCloser(&buffer), archive.Close()
	}
}

func mirrorFailure(what string, err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	return api.NewError(api.CodeSetupFailed, "cannot get "+what+" from the apt mirror", err.Error(),
		"Check that `apt-get update` works here. Without root, also install uidmap and give your user a range in /etc/subuid. "+
			"With no network, run `mitos setup --guest-files FILE`; `make dist` builds that file.")
}
