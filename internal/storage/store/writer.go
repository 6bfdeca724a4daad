package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	batchBytes = 8 << 20
	// A pin older than pinLife counts as left by a crash, and is removed. So a writer must finish well before that.
	pinLife    = 48 * time.Hour
	writerLife = pinLife / 2
)

// Writer adds to a store while garbage may be collected. It pins each chunk before relying on it, and keeps its pins until Close.
// It is safe for concurrent use.
type Writer struct {
	store *Store
	ctx   context.Context
	began time.Time
	added atomic.Int64

	mu      sync.Mutex
	pins    []string
	known   map[ID]bool
	batch   map[ID]func() ([]byte, error)
	batched int
	putting errgroup.Group
	failure atomic.Pointer[error]
}

// NewWriter returns a writer whose work ends with ctx.
func (s *Store) NewWriter(ctx context.Context) *Writer {
	w := &Writer{store: s, ctx: ctx, began: time.Now(), known: map[ID]bool{}, batch: map[ID]func() ([]byte, error){}}
	w.putting.SetLimit(parallelism)
	return w
}

// Add is a Sink that stores a chunk. The chunk is written by the next Flush at the latest.
func (w *Writer) Add(content []byte) (ID, error) {
	id, kept := Sum(content), bytes.Clone(content)
	return id, w.Offer(id, len(kept), func() ([]byte, error) { return Compress(kept), nil })
}

// AddStream splits and stores all of r.
func (w *Writer) AddStream(r io.Reader) (File, error) { return Split(w.ctx, r, w.Add) }

// Offer is like Add, but calls compressed only if the store lacks the chunk. size is the memory that the offer holds until it is written.
func (w *Writer) Offer(id ID, size int, compressed func() ([]byte, error)) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.known[id] {
		w.known[id], w.batch[id], w.batched = true, compressed, w.batched+size
	}
	if w.batched >= batchBytes {
		w.send()
	}
	return w.err()
}

// Accept is like Add, for a compressed chunk from elsewhere. It returns ErrCorrupt unless the chunk matches its ID.
func (w *Writer) Accept(id ID, compressed []byte) error {
	if _, err := Decompress(id, compressed); err != nil {
		return err
	}
	return w.Offer(id, len(compressed), func() ([]byte, error) { return compressed, nil })
}

func (w *Writer) err() error {
	if failure := w.failure.Load(); failure != nil {
		return *failure
	}
	return context.Cause(w.ctx)
}

// note keeps the first failure, which every later call reports.
func (w *Writer) note(err error) {
	if err != nil {
		w.failure.CompareAndSwap(nil, &err)
	}
}

// send pins the current batch, and starts writing its chunks. The caller must hold w.mu.
func (w *Writer) send() {
	if len(w.batch) == 0 {
		return
	}
	w.note(w.pin(manifestKeeping(slices.Collect(maps.Keys(w.batch)))))
	for id, compressed := range w.batch {
		if w.err() == nil {
			w.putting.Go(func() error { w.note(w.put(id, compressed)); return nil })
		}
	}
	clear(w.batch)
	w.batched = 0
}

// manifestKeeping returns a manifest whose only purpose is to keep these chunks.
func manifestKeeping(ids []ID) Manifest {
	var all File
	for _, id := range ids {
		all.Chunks, all.Size = append(all.Chunks, Ref{id, all.Size, 1}), all.Size+1
	}
	return Manifest{Files: map[string]File{"": all}}
}

// Pin protects these chunks from collection. Each chunk that exists when Pin returns stays until Close.
func (w *Writer) Pin(ids []ID) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.pin(manifestKeeping(ids))
}

func (w *Writer) put(id ID, compressed func() ([]byte, error)) error {
	if present, err := w.store.Has(w.ctx, id); present || err != nil {
		return err
	}
	data, err := compressed()
	if err != nil {
		return err
	}
	w.added.Add(int64(len(data)))
	return w.store.backend.Put(w.ctx, w.store.chunkName(id), w.store.sealChunk(id, data))
}

// pin stores a pin, and waits for the running sweeps. Any later sweep sees the pin, so the chunks that exist by then will stay.
// The caller must hold w.mu.
func (w *Writer) pin(m Manifest) error {
	name := path.Join(pinsFolder, rand.Text())
	w.pins = append(w.pins, name)
	if err := w.store.writeManifest(w.ctx, name, m); err != nil {
		return err
	}
	return w.store.awaitSweeps(w.ctx)
}

// Hold reads a manifest, and keeps its chunks until Close, even if the manifest is removed.
func (w *Writer) Hold(name string) (Manifest, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	m, err := w.store.Manifest(w.ctx, name)
	for err == nil {
		pinned := SumOf(m.Files)
		if err = w.pin(Manifest{Files: m.Files}); err == nil {
			// If the manifest is unchanged, no sweep can have taken its chunks before the pin.
			if m, err = w.store.Manifest(w.ctx, name); SumOf(m.Files) == pinned {
				break
			}
		}
	}
	return m, err
}

// Flush returns once every chunk added so far would survive a crash.
func (w *Writer) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.send()
	return errors.Join(w.putting.Wait(), w.err())
}

// Commit writes a manifest, replacing any of that name. This writer must have added, pinned or held all of its chunks.
func (w *Writer) Commit(name string, m Manifest) error {
	if err := w.Flush(); err != nil {
		return err
	} else if time.Since(w.began) > writerLife {
		return fmt.Errorf("writing took over %s", writerLife)
	}
	return w.store.writeManifest(w.ctx, path.Join(manifestsFolder, name), m)
}

// Added returns the compressed bytes that this writer has added to the store.
func (w *Writer) Added() int64 { return w.added.Load() }

// Close removes the writer's pins, so that chunks which no manifest keeps can be collected.
func (w *Writer) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	_ = w.putting.Wait()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), time.Minute)
	defer cancel()
	// A pin that cannot be removed only delays the collection of its chunks.
	_ = Each(ctx, w.pins, w.store.backend.Delete)
	w.pins = nil
}
