// Package image turns a container image into the read-only ext4 root disk of a template.
// It reads images from registries and from local files, and also writes the overlay disks of build steps.
//
// Layers are untrusted. They are applied to a tree in memory, so no path that they name is ever
// opened on the host, and no privilege is needed to keep owners, modes and capabilities.
package image

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"mitos.run/mitos/api"
)

// Source is where an image comes from: a registry, a file or a pack.
type Source interface {
	// Stamp returns the ID that the opened image would have. It returns "" if that cannot be known without the network.
	Stamp() string
	// Open finds the image, but does not read its layers. It may put temporary files in the folder work.
	Open(ctx context.Context, work string) (*Image, error)
}

// Image is an image that has been found, and whose root filesystem can be written.
type Image struct {
	// ID changes whenever the content changes. It may also change when the content does not, as when a file is touched.
	ID string
	// Digest changes only when the content changes. It is empty if it cannot be known without writing the root filesystem.
	Digest string
	Config Config
	Launch Launch
	// WriteRoot writes the root filesystem to a new read-only file.
	WriteRoot func(ctx context.Context, path string) error

	layers []Layer
	// oci is nil unless the image was read from a registry or an archive.
	oci v1.Image
}

// Config is what an image says about how to run commands in it.
type Config struct {
	Env     []string `json:"env,omitempty"`
	WorkDir string   `json:"workdir,omitempty"`
	User    string   `json:"user,omitempty"`
}

// Layer opens an uncompressed tar stream.
type Layer func(ctx context.Context) (io.ReadCloser, error)

// FromLayers makes an image of layers, lowest first.
func FromLayers(id string, config Config, layers ...Layer) *Image {
	return &Image{ID: id, Config: config, layers: layers, WriteRoot: func(ctx context.Context, path string) error {
		return flatten(ctx, newTree(), layers, path)
	}}
}

// With returns a copy of the image that has one more layer, and the given ID and configuration.
func (i *Image) With(id string, config Config, layer Layer) *Image {
	return FromLayers(id, config, append(slices.Clone(i.layers), layer)...)
}

// WriteOverlay writes layers as an ext4 filesystem for overlayfs to mount over an image. Files that the layers remove become whiteouts.
func WriteOverlay(ctx context.Context, layers []Layer, path string) error {
	overlay := newTree()
	overlay.overlay = true
	return flatten(ctx, overlay, layers, path)
}

// describe reads an OCI image's configuration, and refuses one that a guest could not run.
func describe(id string, oci v1.Image, open func(context.Context, v1.Layer) (io.ReadCloser, error)) (*Image, error) {
	file, err := oci.ConfigFile()
	if err != nil {
		return nil, err
	}
	if platform := file.Platform(); platform != nil && !runnable(*platform) {
		return nil, wrongPlatform([]string{platform.String()})
	}
	parts, err := oci.Layers()
	layers := make([]Layer, len(parts))
	for i, part := range parts {
		layers[i] = func(ctx context.Context) (io.ReadCloser, error) { return open(ctx, part) }
	}
	c := file.Config
	image := FromLayers(id, Config{Env: c.Env, WorkDir: c.WorkingDir, User: c.User}, layers...)
	image.oci = oci
	image.Launch = Launch{
		Entrypoint: c.Entrypoint, Cmd: c.Cmd, Ports: slices.Sorted(maps.Keys(c.ExposedPorts)), Shell: c.Shell, Labels: c.Labels, OnBuild: c.OnBuild,
		StopSignal: ParseSignal(c.StopSignal),
	}
	if h := c.Healthcheck; h != nil {
		image.Launch.SetCheck(h.Test, CheckOptions{Interval: h.Interval, Timeout: h.Timeout, StartPeriod: h.StartPeriod, Retries: h.Retries})
	}
	return image, err
}

func runnable(p v1.Platform) bool {
	return (p.OS == "" || p.OS == "linux") && (p.Architecture == "" || p.Architecture == "amd64")
}

// choose picks the image for linux/amd64 out of an index.
func choose(index v1.ImageIndex, depth int) (v1.Image, error) {
	if err := checkDocument(index.RawManifest()); err != nil {
		return nil, err
	}
	manifest, err := index.IndexManifest()
	if err != nil {
		return nil, err
	}
	var others []string
	for _, entry := range manifest.Manifests {
		switch {
		case entry.Platform != nil && !runnable(*entry.Platform):
			if entry.Platform.OS != "unknown" { // "unknown" marks an attestation, which is not an image
				others = append(others, entry.Platform.String())
			}
		case entry.MediaType.IsImage():
			return index.Image(entry.Digest)
		case entry.MediaType.IsIndex() && depth < 4:
			inner, err := index.ImageIndex(entry.Digest)
			if err != nil {
				return nil, err
			}
			return choose(inner, depth+1)
		}
	}
	return nil, wrongPlatform(others)
}

func wrongPlatform(offered []string) error {
	return api.Invalid("image", fmt.Sprintf("it is built for [%s], and guests are linux/amd64", strings.Join(offered, ", ")),
		"Build or pull it with --platform linux/amd64.")
}
