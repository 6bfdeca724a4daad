package image

import (
	"context"
	"io"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

// Archive is an image from a registry, in the format that `docker load` reads.
type Archive struct {
	// Digest identifies the image.
	Digest string
	// Size is the number of bytes that Write writes.
	Size int64

	images map[name.Reference]v1.Image
}

// Archive finds an image in its registry, or in that registry's mirror. It does not read the image's layers.
func (r Registries) Archive(ctx context.Context, reference name.Reference) (*Archive, error) {
	opened, err := registrySource{r, reference}.Open(ctx, "")
	if err != nil {
		return nil, err
	}
	archive := &Archive{Digest: opened.Digest, images: map[name.Reference]v1.Image{reference: opened.oci}}
	archive.Size, err = tarball.CalculateSize(archive.images)
	return archive, err
}

// Write pulls the image's layers, and writes the archive.
func (a *Archive) Write(w io.Writer) error { return tarball.MultiRefWrite(a.images, w) }
