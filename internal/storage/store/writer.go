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
	// A pin outlives its writer's crash by pinLife, so a writer must be done well before that.
	pinLife    = 48 * time.Hour
	writerLife = pinLife / 2
)

// Writer adds to a store while garbage may be collected. It pins each chunk before it relies on it, until Close.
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

// Add is the Sink that stores a chunk, by the next Flush at the latest.
func (w *Writer) Add(content []byte) (ID, error) {
	id, kept := Sum(content), bytes.Clone(content)
	return id, w.Offer(id, len(kept), func() ([]byte, error) { return Compress(kept), nil })
}

// AddStream splits and stores all of r.
func (w *Writer) AddStream(r io.Reader) (File, error) { return Split(w.ctx, r, w.Add) }

// Offer is Add for a chunk whose compressed form is asked for only if the store lacks it. Size is the memory that this holds meanwhile.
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

// Accept is Add for a compressed chunk from elsewhere. It returns ErrCorrupt unless that is what its ID says.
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

func (w *Writer) note(err error) {
	if err != nil {
		w.failure.CompareAndSwap(nil, &err)
	}
}

// send needs the lock.
func (w *Writer) send() {
	if len(w.batch) == 0 {
		return
	}
	w.note(w.pin(listing(slices.Collect(maps.Keys(w.batch)))))
	for id, compressed := range w.batch {
		if w.err() == nil {
			w.putting.Go(func() error { w.note(w.put(id, compressed)); return nil })
		}
	}
	clear(w.batch)
	w.batched = 0
}

// listing returns a manifest that does nothing but keep these chunks.
func listing(ids []ID) Manifest {
	var all File
	for _, id := range ids {
		all.Chunks, all.Size = append(all.Chunks, Ref{id, all.Size, 1}), all.Size+1
	}
	return Manifest{Files: map[string]File{"": all}}
}

// Pin keeps those of these chunks that are there when it returns.
func (w *Writer) Pin(ids []ID) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.pin(listing(ids))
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

// pin needs the lock. Any sweep that begins later sees the pin, so once the earlier ones are over, what is there stays.
func (w *Writer) pin(m Manifest) error {
	name := path.Join(pinsFolder, rand.Text())
	w.pins = append(w.pins, name)
	if err := w.store.writeManifest(w.ctx, name, m); err != nil {
		return err
	}
	return w.store.awaitSweeps(w.ctx)
}

// Hold reads a manifest, and keeps its chunks even if it is removed.
func (w *Writer) Hold(name string) (Manifest, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	m, err := w.store.Manifest(w.ctx, name)
	for err == nil {
		pinned := SumOf(m.Files)
		if err = w.pin(Manifest{Files: m.Files}); err == nil {
			// If it is still there, no sweep can have taken its chunks before the pin.
			if m, err = w.store.Manifest(w.ctx, name); SumOf(m.Files) == pinned {
				break
			}
		}
	}
	return m, err
}

// Flush returns once every chunk so far would outlive a crash.
func (w *Writer) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.send()
	return errors.Join(w.putting.Wait(), w.err())
}

// Commit writes a manifest, in place of any of that name. Its chunks must have gone through this writer, or be held by it.
func (w *Writer) Commit(name string, m Manifest) error {
	if err := w.Flush(); err != nil {
		return err
	} else if time.Since(w.began) > writerLife {
		return fmt.Errorf("writing took over %s", writerLife)
	}
	return w.store.writeManifest(w.ctx, path.Join(manifestsFolder, name), m)
}

// Added returns the bytes that the store has gained.
func (w *Writer) Added() int64 { return w.added.Load() }

// Close lets go of all that no manifest keeps.
func (w *Writer) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	_ = w.putting.Wait()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), time.Minute)
	defer cancel()
	// A pin that stays only delays the collection of its chunks.
	_ = Each(ctx, w.pins, w.store.backend.Delete)
	w.pins = nil
}
