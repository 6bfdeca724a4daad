// Package ocitest builds small OCI images for tests.
package ocitest

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"io"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"
)

// Entry is one member of a layer.
type Entry struct {
	tar.Header
	Content string
}

// File returns the entry of a regular file.
func File(name string, mode int64, content string) Entry {
	return Entry{tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: mode, Size: int64(len(content))}, content}
}

// Dir returns the entry of a folder.
func Dir(name string, mode int64) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeDir, Name: name, Mode: mode}}
}

// Symlink returns the entry of a symbolic link.
func Symlink(name, target string) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeSymlink, Name: name, Linkname: target}}
}

// Link returns the entry of a hard link.
func Link(name, target string) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeLink, Name: name, Linkname: target}}
}

// Tar returns an uncompressed layer.
func Tar(t testing.TB, entries ...Entry) []byte {
	var buffer bytes.Buffer
	archive := tar.NewWriter(&buffer)
	for _, entry := range entries {
		require.NoError(t, archive.WriteHeader(&entry.Header))
		_, err := io.WriteString(archive, entry.Content)
		require.NoError(t, err)
	}
	require.NoError(t, archive.Close())
	return buffer.Bytes()
}

// Layer returns a layer that is compressed as its media type says.
func Layer(t *testing.T, mediaType types.MediaType, entries ...Entry) v1.Layer {
	var stored bytes.Buffer
	var compressor io.WriteCloser
	switch mediaType {
	case types.OCILayer:
		compressor = gzip.NewWriter(&stored)
	case types.OCILayerZStd:
		compressor, _ = zstd.NewWriter(&stored)
	default:
		return static.NewLayer(Tar(t, entries...), mediaType)
	}
	_, err := compressor.Write(Tar(t, entries...))
	require.NoError(t, err)
	require.NoError(t, compressor.Close())
	return static.NewLayer(stored.Bytes(), mediaType)
}

// Image returns an image for Linux on the given architecture.
func Image(t *testing.T, architecture string, config v1.Config, layers ...v1.Layer) v1.Image {
	base := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	image, err := mutate.ConfigFile(base, &v1.ConfigFile{OS: "linux", Architecture: architecture, Config: config, RootFS: v1.RootFS{Type: "layers"}})
	require.NoError(t, err)
	image, err = mutate.AppendLayers(image, layers...)
	require.NoError(t, err)
	return image
}

// Index returns a multi-platform index.
func Index(t *testing.T, images ...v1.Image) v1.ImageIndex {
	var index v1.ImageIndex = empty.Index
	for _, image := range images {
		config, err := image.ConfigFile()
		require.NoError(t, err)
		index = mutate.AppendManifests(index, mutate.IndexAddendum{Add: image, Descriptor: v1.Descriptor{Platform: config.Platform()}})
	}
	return index
}

// Layout writes images into dir as an OCI layout, and returns dir.
func Layout(t *testing.T, dir string, images ...v1.Image) string {
	_, err := layout.Write(dir, Index(t, images...))
	require.NoError(t, err)
	return dir
}
