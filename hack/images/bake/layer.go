package bake

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/partial"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/klauspost/compress/gzip"
)

// Entry writes part of a layer.
type Entry func(*tar.Writer) error

// Copy returns an entry for a copy of the local file source. Anyone may read and run the copy.
func Copy(name, source string) Entry {
	return func(archive *tar.Writer) error {
		content, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		return file(name, 0o755, content)(archive)
	}
}

// Folder returns an entry for an empty folder.
func Folder(name string, mode fs.FileMode) Entry {
	return func(archive *tar.Writer) error {
		header := &tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: int64(mode.Perm())}
		if mode&fs.ModeSticky != 0 {
			header.Mode |= 0o1000
		}
		return archive.WriteHeader(header)
	}
}

// Link returns an entry for a symbolic link.
func Link(name, target string) Entry {
	return func(archive *tar.Writer) error {
		return archive.WriteHeader(&tar.Header{Typeflag: tar.TypeSymlink, Name: name, Linkname: target, Mode: 0o777})
	}
}

func file(name string, mode int64, content []byte) Entry {
	return func(archive *tar.Writer) error {
		if err := archive.WriteHeader(&tar.Header{Name: name, Mode: mode, Size: int64(len(content))}); err != nil {
			return err
		}
		_, err := archive.Write(content)
		return err
	}
}

// Layer returns a layer that consists of these entries, held in memory.
func Layer(entries ...Entry) (v1.Layer, error) {
	var compressed bytes.Buffer
	sums, err := compress(&compressed, func(stream io.Writer) error { return writeTar(stream, entries) })
	if err != nil {
		return nil, err
	}
	return partial.CompressedToLayer(blob{sums, func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(compressed.Bytes())), nil }})
}

func writeTar(stream io.Writer, entries []Entry) error {
	archive := tar.NewWriter(stream)
	for _, entry := range entries {
		if err := entry(archive); err != nil {
			return err
		}
	}
	return archive.Close()
}

// digests holds what an image's manifest needs to know about a layer. Storing them saves reading the layer twice in each build.
type digests struct {
	Packed, Unpacked v1.Hash
	Bytes            counter
}

type counter int64

func (c *counter) Write(data []byte) (int, error) {
	*c += counter(len(data))
	return len(data), nil
}

func compress(to io.Writer, write func(io.Writer) error) (sums digests, err error) {
	packed, unpacked := sha256.New(), sha256.New()
	compressor, err := gzip.NewWriterLevel(io.MultiWriter(to, packed, &sums.Bytes), gzip.BestSpeed)
	if err != nil {
		return sums, err
	}
	err = errors.Join(write(io.MultiWriter(compressor, unpacked)), compressor.Close())
	sums.Packed = v1.Hash{Algorithm: "sha256", Hex: hex.EncodeToString(packed.Sum(nil))}
	sums.Unpacked = v1.Hash{Algorithm: "sha256", Hex: hex.EncodeToString(unpacked.Sum(nil))}
	return sums, err
}

// blob is a compressed layer whose digests are known.
type blob struct {
	sums digests
	open func() (io.ReadCloser, error)
}

func (b blob) Digest() (v1.Hash, error)            { return b.sums.Packed, nil }
func (b blob) DiffID() (v1.Hash, error)            { return b.sums.Unpacked, nil }
func (b blob) Size() (int64, error)                { return int64(b.sums.Bytes), nil }
func (b blob) MediaType() (types.MediaType, error) { return types.DockerLayer, nil }
func (b blob) Compressed() (io.ReadCloser, error)  { return b.open() }
