package image

import (
	"archive/tar"
	"bufio"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"syscall"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/tarball"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/util/sparse"
)

const fileRemedy = "Give an OCI layout (a folder or a tar), the output of `docker save`, or an ext4 filesystem."

type fileSource struct {
	path, stamp string
	folder      bool
}

// FromFile returns the Source for a local path: an OCI layout, a `docker save` archive or an ext4 filesystem.
func FromFile(path string) (Source, error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, api.NewError(api.CodeNotFound, "no image "+path, "there is no such file", fileRemedy)
	}
	folder := err == nil && info.IsDir()
	if folder {
		info, err = os.Stat(filepath.Join(path, "index.json"))
	}
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a regular file", path)
	}
	if err != nil {
		return nil, api.Invalid("image", err.Error(), fileRemedy)
	}
	stamp := fmt.Sprintf("file:%s:%d:%d:%d", path, info.Sys().(*syscall.Stat_t).Ino, info.Size(), info.ModTime().UnixNano())
	return fileSource{path, stamp, folder}, nil
}

func (s fileSource) Stamp() string { return s.stamp }

func (s fileSource) Open(ctx context.Context, work string) (*Image, error) {
	progress.Printf(ctx, "Reading %s", s.path)
	if isExt4(s.path) {
		return &Image{ID: s.stamp, WriteRoot: s.copyRoot}, nil
	}
	var image *Image
	oci, err := s.openOCI(work)
	if err == nil {
		image, err = describe(s.stamp, oci, func(_ context.Context, layer v1.Layer) (io.ReadCloser, error) { return layer.Uncompressed() })
	}
	if err != nil && api.AsError(err).Code == api.CodeInternal {
		err = api.Invalid("image", fmt.Sprintf("%s: %v", s.path, err), fileRemedy)
	}
	return image, err
}

// isExt4 checks only the magic number. The host never parses an untrusted filesystem; only a guest does.
func isExt4(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	var start [1082]byte
	_, err = io.ReadFull(file, start[:])
	return err == nil && string(start[1080:]) == "\x53\xef"
}

func (s fileSource) copyRoot(_ context.Context, path string) error {
	root, err := sparse.Clone(path, s.path)
	if err != nil {
		return err
	}
	return root.Close()
}

func (s fileSource) openOCI(work string) (v1.Image, error) {
	dir := s.path
	if !s.folder {
		if _, err := tarball.LoadManifest(s.openArchive); err == nil {
			return tarball.Image(s.openArchive, nil)
		}
		dir = filepath.Join(work, "layout")
		if err := s.extractLayout(dir); err != nil {
			return nil, err
		}
	}
	index, err := layout.ImageIndexFromPath(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errors.New("it has neither index.json nor manifest.json")
	} else if err != nil {
		return nil, err
	}
	return choose(index, 0)
}

func (s fileSource) openArchive() (io.ReadCloser, error) {
	file, err := os.Open(s.path)
	if err != nil {
		return nil, err
	}
	if unzipped, err := gzip.NewReader(bufio.NewReader(file)); err == nil {
		return struct {
			io.Reader
			io.Closer
		}{unzipped, file}, nil
	}
	_, err = file.Seek(0, io.SeekStart)
	return file, err
}

// extractLayout unpacks the index and the blobs, and nothing else that the archive may hold.
func (s fileSource) extractLayout(dir string) error {
	stream, err := s.openArchive()
	if err != nil {
		return err
	}
	defer stream.Close()
	if err := os.MkdirAll(filepath.Join(dir, "blobs", "sha256"), 0o700); err != nil {
		return err
	}
	for archive := tar.NewReader(stream); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("not a complete tar archive: %w", err)
		}
		name := path.Clean("/" + header.Name)
		if header.Typeflag != tar.TypeReg || name != "/index.json" && path.Dir(name) != "/blobs/sha256" {
			continue
		}
		file, err := os.Create(filepath.Join(dir, name))
		if err != nil {
			return err
		}
		_, err = io.Copy(file, io.LimitReader(archive, maxBytes))
		if err = errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
}
