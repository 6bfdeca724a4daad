// Package bake builds the controller's and forkd's container images without a Docker engine. hack/images is its command line.
package bake

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

const (
	tag         = ":ci"
	programsDir = "usr/local/bin/"
	searchPath  = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
)

// Image is a built image.
type Image struct {
	name    string
	content v1.Image
}

// Compile builds the programs that the images hold into the folder bin.
func Compile(ctx context.Context, bin string) error {
	cmd := exec.CommandContext(ctx, "go", "build", "-trimpath", "-buildvcs=false", "-o", bin+"/", "mitos.run/mitos/cmd/...")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}
	return nil
}

// Images returns mitos-controller and mitos-forkd, with the programs in the folder bin.
func Images(ctx context.Context, bin string) ([]Image, error) {
	controller, err := controllerImage(bin)
	if err != nil {
		return nil, err
	}
	forkd, err := forkdImage(ctx, bin)
	return []Image{controller, forkd}, err
}

// New returns an image of these layers.
func New(name string, config v1.Config, layers ...v1.Layer) (Image, error) {
	config.Env = append(config.Env, searchPath)
	content, err := mutate.ConfigFile(empty.Image, &v1.ConfigFile{OS: "linux", Architecture: "amd64", Config: config, RootFS: v1.RootFS{Type: "layers"}})
	if err == nil {
		content, err = mutate.AppendLayers(content, layers...)
	}
	return Image{name, content}, err
}

// Write saves the image in the folder dir, as `docker save` would, and returns the archive's path.
func (i Image) Write(dir string) (string, error) {
	reference, err := name.NewTag(i.name + tag)
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	path := filepath.Join(dir, i.name+".tar")
	return path, tarball.WriteToFile(path, reference, i.content)
}

// Push sends the image to a repository of its name under prefix, with Docker's credentials, and returns its reference.
func (i Image) Push(ctx context.Context, prefix string) (string, error) {
	reference, err := name.NewTag(prefix + "/" + i.name + tag)
	if err != nil {
		return "", err
	}
	return reference.String(), remote.Write(reference, i.content, remote.WithContext(ctx), remote.WithAuthFromKeychain(authn.DefaultKeychain))
}
