package store

// This file cuts files into chunks.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/restic/chunker"

	"mitos.run/mitos/internal/util/sparse"
)

const (
	// The chunker needs an irreducible polynomial. Changing it, or a size, breaks nothing, but new chunks would not be shared with old ones.
	polynomial  = 0x3DA3358B4DC173
	minChunk    = 128 << 10
	averageBits = 18

	// window is the chunk size of SplitInPlace. It is small, since a guest changes scattered pages of its memory.
	window = 32 << 10
)

// Sink takes a chunk's content, and returns its ID. It must not keep a reference to content.
type Sink func(content []byte) (ID, error)

// Hash is a Sink that only computes IDs, and stores nothing.
func Hash(content []byte) (ID, error) { return Sum(content), nil }

// isZero reports whether content is all zeros. Comparing it with itself, shifted by one byte, is the quickest way.
func isZero(content []byte) bool {
	return content[0] == 0 && bytes.Equal(content[1:], content[:len(content)-1])
}

func (f *File) add(sink Sink, offset int64, content []byte) error {
	if isZero(content) {
		return nil
	}
	id, err := sink(content)
	f.Chunks = append(f.Chunks, Ref{id, offset, len(content)})
	return err
}

// Split cuts a stream at boundaries that its content determines, so that an insertion changes few chunks.
func Split(ctx context.Context, r io.Reader, sink Sink) (file File, _ error) {
	cutter := chunker.NewWithBoundaries(strictReader{r}, polynomial, minChunk, MaxChunk)
	cutter.SetAverageBits(averageBits)
	for buffer := make([]byte, MaxChunk); ; {
		chunk, err := cutter.Next(buffer)
		if err == io.EOF { //nolint:errorlint // a wrapped EOF means that the stream was cut short
			return file, nil
		}
		if err = errors.Join(err, ctx.Err()); err == nil {
			err = file.add(sink, file.Size, chunk.Data)
		}
		file.Size += int64(chunk.Length)
		if err != nil {
			return file, err
		}
	}
}

// strictReader wraps io.ErrUnexpectedEOF, which the chunker would otherwise take for the end of the stream.
type strictReader struct{ io.Reader }

func (w strictReader) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err == io.ErrUnexpectedEOF { //nolint:errorlint // only the unwrapped error misleads the chunker
		err = errors.Join(err)
	}
	return n, err
}

// SplitInPlace cuts a sparse file at fixed offsets. That suits memory and disks, in which nothing ever shifts.
func SplitInPlace(ctx context.Context, source *os.File, sink Sink) (file File, err error) {
	extents, err := sparse.Extents(source)
	if err != nil {
		return file, err
	}
	if file.Size, err = source.Seek(0, io.SeekEnd); err != nil {
		return file, err
	}
	buffer, offset := make([]byte, window), int64(0)
	for _, extent := range extents {
		for offset = max(offset, extent.Offset/window*window); offset < extent.End(); offset += window {
			content := buffer[:min(window, file.Size-offset)]
			if _, err = source.ReadAt(content, offset); err == nil {
				err = errors.Join(file.add(sink, offset, content), ctx.Err())
			}
			if err != nil {
				return file, err
			}
		}
	}
	return file, nil
}

// Verify returns ErrCorrupt unless the file on disk has the content that f describes.
func (f File) Verify(ctx context.Context, actual *os.File) error {
	data, err := sparse.Extents(actual)
	if err != nil {
		return err
	}
	size, err := actual.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	} else if size != f.Size {
		return fmt.Errorf("%w: it has %d bytes, and had %d", ErrCorrupt, size, f.Size)
	}
	buffer, covered := make([]byte, MaxChunk), []sparse.Extent{}
	for _, ref := range f.Chunks {
		if _, err := actual.ReadAt(buffer[:ref.Length], ref.Offset); errors.Join(err, ctx.Err()) != nil {
			return errors.Join(err, ctx.Err())
		} else if Sum(buffer[:ref.Length]) != ref.ID {
			return fmt.Errorf("%w at offset %d", ErrCorrupt, ref.Offset)
		}
		covered = append(covered, sparse.Extent{Offset: ref.Offset, Length: int64(ref.Length)})
	}
	for _, gap := range sparse.Subtract(data, covered) {
		for offset := gap.Offset; offset < gap.End(); offset += MaxChunk {
			content := buffer[:min(MaxChunk, gap.End()-offset)]
			if _, err := actual.ReadAt(content, offset); err != nil {
				return err
			} else if !isZero(content) {
				return fmt.Errorf("%w at offset %d", ErrCorrupt, offset)
			}
		}
	}
	return nil
}
