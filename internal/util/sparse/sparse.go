// Package sparse copies files without filling in their holes, and computes with the extents (byte ranges) of files.
package sparse

import (
	"bytes"
	"errors"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Extents lists the parts of a file that hold data.
func Extents(file *os.File) ([]Extent, error) {
	var extents []Extent
	for offset := int64(0); ; {
		start, err := file.Seek(offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return extents, nil
		} else if err != nil {
			return nil, err
		}
		if offset, err = file.Seek(start, unix.SEEK_HOLE); err != nil {
			return nil, err
		}
		extents = append(extents, Extent{start, offset - start})
	}
}

// Overlay writes the data of src over dst, at the same offsets. Written zeros are data; holes are not.
func Overlay(dst, src *os.File) error {
	extents, err := Extents(src)
	if err != nil {
		return err
	}
	buffer := make([]byte, 1<<20)
	for _, extent := range extents {
		from := io.NewSectionReader(src, extent.Offset, extent.Length)
		if _, err := io.CopyBuffer(io.NewOffsetWriter(dst, extent.Offset), from, buffer); err != nil {
			return err
		}
	}
	return nil
}

// Refresh makes dst, an earlier copy of src, equal to src again. It writes only the blocks that differ.
func Refresh(dst, src *os.File) error {
	const block, piece = 4096, 1 << 20
	extents, err := Extents(src)
	if err != nil {
		return err
	}
	current, earlier := make([]byte, piece), make([]byte, piece)
	for _, part := range slices.Concat(Batches(extents, piece)...) {
		if _, err := src.ReadAt(current[:part.Length], part.Offset); err != nil {
			return err
		}
		if _, err := dst.ReadAt(earlier[:part.Length], part.Offset); err != nil {
			return err
		}
		for start := int64(0); start < part.Length; start += block {
			end := min(start+block, part.Length)
			if bytes.Equal(current[start:end], earlier[start:end]) {
				continue
			}
			if _, err := dst.WriteAt(current[start:end], part.Offset+start); err != nil {
				return err
			}
		}
	}
	return nil
}

// Copy makes the empty file dst a copy of src: by reflink where the filesystem can, else extent by extent.
func Copy(dst, src *os.File) error {
	if reflink(dst, src) {
		return nil
	}
	info, err := src.Stat()
	if err != nil {
		return err
	}
	if err := dst.Truncate(info.Size()); err != nil {
		return err
	}
	return Overlay(dst, src)
}

// Create makes a file that only the returned handle can write, since its mode is read-only.
// The file is readable by all, so that a VMM of any UID can read it once it has access to the folder.
func Create(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o400)
	if err != nil {
		return nil, err
	}
	if err := file.Chmod(0o444); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// WriteFile creates path, as Create does, holding content and then a hole up to size.
func WriteFile(path string, content []byte, size int64) error {
	file, err := Create(path)
	if err != nil {
		return err
	}
	if _, err = file.Write(content); err == nil {
		err = file.Truncate(max(size, int64(len(content))))
	}
	return errors.Join(err, file.Close())
}

// Clone creates path, as Create does, holding a copy of the file at source.
func Clone(path, source string) (*os.File, error) {
	src, err := os.Open(source)
	if err != nil {
		return nil, err
	}
	defer src.Close()
	dst, err := Create(path)
	if err != nil {
		return nil, err
	}
	if err := Copy(dst, src); err != nil {
		return nil, errors.Join(err, dst.Close(), os.Remove(path))
	}
	return dst, nil
}
