// Package dockerbed prepares what the tests and the benchmark of Docker need: the dev pack, and the images that examples/compose names.
//
// No public registry is used. The images are stand-ins, with the distribution's own PostgreSQL and Python.
// The dev pack has a seed of its own, so that other tests' state folders stay small.
package dockerbed

import (
	"archive/tar"
	"context"
	_ "embed"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/util/pipe"
	"mitos.run/mitos/test/testbed"
)

// CacheFolder is the folder of the test bed's cache that holds the dev pack's seed and the images.
const CacheFolder = "docker"

//go:embed images.sh
var gatherImages string

// startPostgres does the part of the official image's entry point that the example uses.
const startPostgres = `[ -e "$PGDATA/PG_VERSION" ] || { initdb --no-sync && echo "host all all all $POSTGRES_HOST_AUTH_METHOD" >> "$PGDATA/pg_hba.conf"; } && ` +
	`exec postgres -c listen_addresses='*' -c jit=off`

// Bed is a test bed whose state folders have the dev pack.
type Bed struct {
	*testbed.Bed
	imageDir string
}

// Prepare builds the dev pack and the images, unless they are in the cache.
func Prepare(ctx context.Context, base *testbed.Bed) (*Bed, error) {
	dir := filepath.Join(base.Cache, CacheFolder)
	imagesMade := make(chan error, 1)
	b := &Bed{imageDir: filepath.Join(dir, "images")}
	go func() { imagesMade <- b.makeImages(ctx, base) }()
	var err error
	b.Bed, err = base.WithSeed(ctx, filepath.Join(dir, "seed"), pack.Dev)
	return b, errors.Join(err, <-imagesMade)
}

func (b *Bed) makeImages(ctx context.Context, base *testbed.Bed) error {
	lock, err := base.Seed.Lock(ctx, "docker-images")
	if err != nil {
		return err
	}
	defer lock.Close()
	if _, err := os.Stat(b.imageDir); err == nil {
		return nil
	}
	mirror, err := apt.Find(ctx)
	if err != nil {
		return err
	}
	work, err := os.MkdirTemp(base.Scratch, "images-")
	if err != nil {
		return err
	}
	system := apt.System{Packages: []string{"postgresql", "python3-pip", "python3-pg8000", "python-is-python3", "busybox-static"}, Finish: gatherImages}
	err = pipe.Run(func(w io.Writer) error { return mirror.Bootstrap(ctx, system, w) }, func(r io.Reader) error { return splitImages(r, work) })
	if err := errors.Join(err, os.MkdirAll(filepath.Dir(b.imageDir), 0o755)); err != nil {
		return err
	}
	return os.Rename(work, b.imageDir)
}

// EnginesImage returns the path of an ext4 root with the distribution's own Docker and Podman. It builds the root on first use.
func (b *Bed) EnginesImage(ctx context.Context) (string, error) {
	lock, err := b.Seed.Lock(ctx, "engines-image")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	path, staged := filepath.Join(b.imageDir, "engines.ext4"), filepath.Join(b.Scratch, "engines.ext4")
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	mirror, err := apt.Find(ctx)
	if err != nil {
		return "", err
	}
	// Debian 12 has Docker's client in docker.io, and later releases have it in a package of its own.
	system := apt.System{Packages: []string{"docker.io", "?exact-name(docker-cli)", "podman", "netavark", "curl"}, Finish: "true"}
	err = pipe.Run(func(w io.Writer) error { return mirror.Bootstrap(ctx, system, w) }, func(r io.Reader) error {
		layer := func(context.Context) (io.ReadCloser, error) { return io.NopCloser(r), nil }
		return image.FromLayers("", image.Config{}, layer).WriteRoot(ctx, staged)
	})
	if err != nil {
		return "", err
	}
	return path, os.Rename(staged, path)
}

// splitImages writes each folder below /images of a system's archive as a layer in dir.
func splitImages(system io.Reader, dir string) error {
	layers := map[string]*tar.Writer{}
	for archive := tar.NewReader(system); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		inImages, found := strings.CutPrefix(header.Name, "./images/")
		folder, path, _ := strings.Cut(inImages, "/")
		if !found || path == "" {
			continue
		}
		if layers[folder] == nil {
			file, err := os.Create(filepath.Join(dir, folder+".tar"))
			if err != nil {
				return err
			}
			defer file.Close()
			layers[folder] = tar.NewWriter(file)
		}
		header.Name, header.Linkname = path, strings.TrimPrefix(header.Linkname, "./images/"+folder+"/")
		if err := layers[folder].WriteHeader(header); err != nil {
			return err
		}
		if _, err := io.Copy(layers[folder], archive); err != nil {
			return err
		}
	}
	for _, layer := range layers {
		if err := layer.Close(); err != nil {
			return err
		}
	}
	_, err := io.Copy(io.Discard, system)
	return err
}

// PushImages pushes the images to a registry, under the names that they have on Docker Hub. The registry can then be its mirror.
func (b *Bed) PushImages(ctx context.Context, registry string) error {
	const path = "PATH=/usr/bin"
	postgres := v1.Config{User: "postgres", Env: []string{path, "PGDATA=/var/lib/postgresql/data"}, Cmd: []string{"sh", "-c", startPostgres}}
	if err := b.push(ctx, registry, "postgres", "17", postgres); err != nil {
		return err
	}
	return b.push(ctx, registry, "python", "3.13-slim", v1.Config{Env: []string{path, "PIP_DISABLE_PIP_VERSION_CHECK=1"}, Cmd: []string{"python"}})
}

func (b *Bed) push(ctx context.Context, registry, repository, tag string, config v1.Config) error {
	reference, err := name.ParseReference(registry + "/library/" + repository + ":" + tag)
	if err != nil {
		return err
	}
	layer, err := os.ReadFile(filepath.Join(b.imageDir, repository+".tar"))
	if err != nil {
		return err
	}
	blank := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	built, err := mutate.ConfigFile(blank, &v1.ConfigFile{OS: "linux", Architecture: "amd64", Config: config, RootFS: v1.RootFS{Type: "layers"}})
	if err != nil {
		return err
	}
	// The layer is not compressed, because an emulated guest is slow to unpack it.
	if built, err = mutate.AppendLayers(built, static.NewLayer(layer, types.OCIUncompressedLayer)); err != nil {
		return err
	}
	return remote.Write(reference, built, remote.WithContext(ctx))
}
