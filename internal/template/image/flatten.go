package image

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/progress"
)

const (
	// maxBytes limits the total size of the files in all layers.
	maxBytes = 64 << 30
	// maxUnpacked limits all the bytes that are read from the layers, including headers and skipped entries.
	maxUnpacked = 2 * maxBytes

	overlayRecord = "SCHILY.xattr.trusted.overlay."
)

// readError marks a failure to read a layer, as opposed to a layer whose content is invalid.
type readError struct{ error }

func (e readError) Unwrap() error { return e.error }

// flattener applies layers to a tree. It appends the content of every file to one temporary file, the spool.
type flattener struct {
	*tree
	spool   *os.File
	spooled int64
	// unpacked counts the bytes that have been read from the layers.
	unpacked int64
}

func flatten(ctx context.Context, onto *tree, layers []Layer, path string) error {
	f, err := applyLayers(ctx, onto, layers, filepath.Dir(path))
	if err != nil {
		return err
	}
	defer f.spool.Close()
	if !f.overlay {
		progress.Printf(ctx, "Writing the root filesystem (%d MiB)", f.spooled>>20)
	}
	return f.writeExt4(ctx, path)
}

func applyLayers(ctx context.Context, onto *tree, layers []Layer, work string) (*flattener, error) {
	spool, err := os.CreateTemp(work, "spool")
	if err != nil {
		return nil, err
	}
	f := &flattener{tree: onto, spool: spool}
	err = os.Remove(spool.Name())
	for i := 0; i < len(layers) && err == nil; i++ {
		if len(layers) > 2 && !f.overlay {
			progress.Printf(ctx, "  layer %d of %d", i+1, len(layers))
		}
		err = f.addLayer(ctx, layers[i])
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		} else if err != nil {
			err = explainLayer(i, err)
		}
	}
	if err != nil {
		return nil, errors.Join(err, spool.Close())
	}
	return f, nil
}

func explainLayer(index int, err error) error {
	if known := api.AsError(err); known.Code != api.CodeInternal {
		return known
	}
	return errors.Join(api.Invalid("image", fmt.Sprintf("layer %d: %v", index+1, err), "Build or save the image again."), err)
}

func (f *flattener) addLayer(ctx context.Context, open Layer) error {
	f.layer++
	stream, err := open(ctx)
	if err != nil {
		return readError{err}
	}
	defer stream.Close()
	source := layerReader{ctx, stream, &f.unpacked}
	buffer := make([]byte, 256<<10)
	for archive := tar.NewReader(source); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			// Read to the very end of the stream, because the layer's digest is checked only there.
			_, err = io.Copy(io.Discard, source)
			return err
		} else if err != nil {
			return err
		}
		if header = trimHeader(header); header == nil {
			continue
		}
		if header.Size > maxBytes-f.spooled {
			return fmt.Errorf("the image is larger than %d GiB", maxBytes>>30)
		}
		if err := f.apply(&inode{header: header, offset: f.spooled}); err != nil {
			return fmt.Errorf("%.200q: %w", header.Name, err)
		}
		if _, err := io.CopyBuffer(io.NewOffsetWriter(f.spool, f.spooled), archive, buffer); err != nil {
			return err
		}
		f.spooled += header.Size
	}
}

// layerReader enforces maxUnpacked and cancellation on a layer's stream, and marks the stream's errors as readErrors.
type layerReader struct {
	ctx    context.Context
	stream io.Reader
	total  *int64
}

func (r layerReader) Read(p []byte) (n int, err error) {
	if *r.total > maxUnpacked {
		return 0, fmt.Errorf("the layers unpack to over %d GiB", maxUnpacked>>30)
	} else if err = r.ctx.Err(); err == nil {
		n, err = r.stream.Read(p)
		*r.total += int64(n)
	}
	if err != nil && err != io.EOF { //nolint:errorlint // io.EOF is never wrapped
		err = readError{err}
	}
	return n, err
}

// trimHeader copies only the fields that the filesystem stores, so that the rest of a large header is not kept in memory.
// It returns nil for an entry that is not a kind of file.
func trimHeader(h *tar.Header) *tar.Header {
	kept := &tar.Header{
		Typeflag: h.Typeflag, Name: strings.Clone(path.Clean(h.Name)), Linkname: strings.Clone(h.Linkname), Mode: h.Mode & 0o7777, Uid: h.Uid, Gid: h.Gid,
		ModTime: h.ModTime, AccessTime: h.ModTime, ChangeTime: h.ModTime, Devmajor: h.Devmajor, Devminor: h.Devminor,
		Format: tar.FormatPAX,
	}
	switch h.Typeflag {
	case tar.TypeReg, tar.TypeGNUSparse, tar.TypeCont:
		kept.Typeflag, kept.Size = tar.TypeReg, h.Size
	case tar.TypeDir, tar.TypeSymlink, tar.TypeLink, tar.TypeChar, tar.TypeBlock, tar.TypeFifo:
	default:
		return nil
	}
	// Keep only capabilities and user attributes. Other attributes would mislead the guest:
	// overlayfs's own marks, a builder's SELinux labels, and ACLs in another encoding.
	const xattr, room = "SCHILY.xattr.", 3000
	used := 0
	for _, key := range slices.Sorted(maps.Keys(h.PAXRecords)) {
		value := h.PAXRecords[key]
		wanted := key == xattr+"security.capability" || strings.HasPrefix(key, xattr+"user.")
		if wanted && len(key) < maxName && used+len(key)+len(value) < room {
			if kept.PAXRecords == nil {
				kept.PAXRecords = map[string]string{}
			}
			kept.PAXRecords[strings.Clone(key)], used = strings.Clone(value), used+len(key)+len(value)+16
		}
	}
	return kept
}
