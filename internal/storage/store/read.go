package store

import (
	"context"
	"fmt"
	"io"

	"mitos.run/mitos/internal/storage/store/backend"
)

// Prefetch returns a function that gives the chunks in the order of ids, while later chunks are fetched in the background. Fetching ends with ctx.
func (s *Store) Prefetch(ctx context.Context, ids []ID) (next func() ([]byte, error)) {
	type fetched struct {
		content []byte
		err     error
	}
	queue := make(chan chan fetched, parallelism)
	go func() {
		defer close(queue)
		for _, id := range ids {
			result := make(chan fetched, 1)
			select {
			case queue <- result:
			case <-ctx.Done():
				return
			}
			go func() {
				content, err := s.Chunk(ctx, id)
				result <- fetched{content, err}
			}()
		}
	}()
	return func() ([]byte, error) {
		result, more := <-queue
		if !more {
			return nil, fmt.Errorf("read a chunk: %w", context.Cause(ctx))
		}
		got := <-result
		return got.content, got.err
	}
}

// Open reads a file from its start.
func (s *Store) Open(ctx context.Context, file File) io.ReadCloser {
	ids := make([]ID, len(file.Chunks))
	for i, ref := range file.Chunks {
		ids[i] = ref.ID
	}
	ctx, cancel := context.WithCancel(ctx)
	return &reader{File: file, next: s.Prefetch(ctx, ids), cancel: cancel}
}

// ReadAll returns the content of a file that is small enough to hold in memory.
func (s *Store) ReadAll(ctx context.Context, file File) ([]byte, error) {
	if file.Size > 2*backend.MaxObject {
		return nil, fmt.Errorf("%w: a list of %d bytes", ErrCorrupt, file.Size)
	}
	r := s.Open(ctx, file)
	defer r.Close()
	return io.ReadAll(r)
}

// reader reads a File. It removes each chunk from the front of Chunks when it reaches that chunk.
type reader struct {
	File
	next    func() ([]byte, error)
	cancel  func()
	offset  int64
	pending []byte
	err     error
}

func (r *reader) Read(p []byte) (n int, _ error) {
	if len(r.pending) == 0 && len(r.Chunks) > 0 && r.Chunks[0].Offset == r.offset && r.err == nil {
		if r.pending, r.err = r.next(); r.err == nil && len(r.pending) != r.Chunks[0].Length {
			r.err = fmt.Errorf("%w: chunk %s has another length than its manifest says", ErrCorrupt, r.Chunks[0].ID)
		}
		r.Chunks = r.Chunks[1:]
	}
	switch {
	case r.err != nil:
		return 0, r.err
	case len(r.pending) > 0:
		n = copy(p, r.pending)
		r.pending = r.pending[n:]
	case r.offset == r.Size:
		return 0, io.EOF
	default:
		end := r.Size
		if len(r.Chunks) > 0 {
			end = r.Chunks[0].Offset
		}
		n = int(min(int64(len(p)), end-r.offset))
		clear(p[:n])
	}
	r.offset += int64(n)
	return n, nil
}

func (r *reader) Close() error {
	r.cancel()
	return nil
}
