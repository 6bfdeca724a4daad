package store

// This file collects garbage. A collection deletes chunks in batches, called sweeps, and stores a mark while each sweep runs.

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"time"

	"mitos.run/mitos/internal/storage/store/backend"
)

const (
	// Writers wait for a running sweep, so a sweep is limited in chunks and in time.
	sweepSize = 1000
	sweepTime = 2 * time.Minute
	// A sweep's mark that is older than sweepLife was left by a crash. The margin allows for clocks that differ.
	sweepLife = 5 * sweepTime
)

// Collected is what a collection removed.
type Collected struct {
	Chunks int
	Bytes  int64
}

// Collect removes the chunks that no manifest or pin keeps. It is safe to run alongside writers and other collections.
// It removes nothing while any manifest cannot be read.
func (s *Store) Collect(ctx context.Context) (collected Collected, _ error) {
	if err := s.removeLeftovers(ctx, pinLife); err != nil {
		return collected, err
	}
	garbage := collection{store: s, sizes: map[string]int64{}, read: map[string]backend.Object{}}
	err := s.backend.List(ctx, chunksFolder, func(chunk backend.Object) error {
		garbage.sizes[chunk.Name] = chunk.Size
		return nil
	})
	if err == nil {
		err = garbage.excludeKept(ctx)
	}
	for err == nil && len(garbage.sizes) > 0 {
		err = garbage.sweep(ctx, &collected)
	}
	return collected, err
}

// Reclaim removes what crashes have left behind, whatever its age. No other process may use the store, and it must have no writer yet.
func (s *Store) Reclaim(ctx context.Context) error { return s.removeLeftovers(ctx, -time.Hour) }

func (s *Store) removeLeftovers(ctx context.Context, age time.Duration) (err error) {
	for _, folder := range []string{pinsFolder, sweepsFolder, backend.Unfinished} {
		err = errors.Join(err, s.backend.List(ctx, folder, func(object backend.Object) error {
			if time.Since(object.Modified) < age {
				return nil
			}
			return s.backend.Delete(ctx, object.Name)
		}))
	}
	return err
}

// collection is one run of Collect.
type collection struct {
	store *Store
	// sizes holds the chunks that nothing is known to keep.
	sizes map[string]int64
	// read holds the version of each manifest whose chunks have been taken out of sizes.
	read map[string]backend.Object
}

// excludeKept takes the chunks of every pin and manifest out of sizes. It reads pins first, since a writer drops its pins only after writing its manifest.
func (c *collection) excludeKept(ctx context.Context) error {
	exclude := func(object backend.Object) error {
		if read, was := c.read[object.Name]; was && read.Version == object.Version && read.Modified.Equal(object.Modified) {
			return nil
		}
		m, err := c.store.readManifest(ctx, object.Name)
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
		ids, err := c.store.Kept(ctx, m)
		// A pin may name an index whose chunks were collected before the pin was written. The pin's writer finds that out itself.
		if err != nil && (path.Dir(object.Name) != pinsFolder || !errors.Is(err, fs.ErrNotExist)) && c.store.stillThere(ctx, object) {
			return fmt.Errorf("%s: %w", object.Name, err)
		}
		for _, id := range ids {
			delete(c.sizes, c.store.chunkName(id))
		}
		// Only an old object is remembered. A new one may have been replaced between the listing and the read. If its listed content
		// then came back, S3 would give it the same version, and only a later time would show the change.
		if time.Since(object.Modified) > time.Minute {
			c.read[object.Name] = object
		}
		return nil
	}
	if err := c.store.backend.List(ctx, pinsFolder, exclude); err != nil {
		return err
	}
	return c.store.backend.List(ctx, manifestsFolder, exclude)
}

// stillThere reports whether an object may still exist in the same version. It says yes if it cannot tell.
func (s *Store) stillThere(ctx context.Context, object backend.Object) bool {
	now, err := s.backend.Stat(ctx, object.Name)
	return !errors.Is(err, fs.ErrNotExist) && (err != nil || now.Version == object.Version)
}

// Kept lists every chunk that a manifest keeps.
func (s *Store) Kept(ctx context.Context, m Manifest) ([]ID, error) {
	ids := m.IDs()
	for _, file := range m.Files {
		if file.Index {
			listed, err := s.ReadIndex(ctx, file)
			ids = append(ids, listed...)
			if err != nil {
				return ids, err
			}
		}
	}
	return ids, nil
}

// ReadIndex returns the IDs that an index file lists.
func (s *Store) ReadIndex(ctx context.Context, file File) (ids []ID, _ error) {
	content, err := s.ReadAll(ctx, file)
	for ; len(content) >= len(ID{}); content = content[len(ID{}):] {
		ids = append(ids, ID(content))
	}
	return ids, err
}

// sweep deletes one batch of chunks. It stores its mark before it reads the pins, and a writer stores its pin before it looks for marks.
// So at least one of the two sees the other.
func (c *collection) sweep(ctx context.Context, collected *Collected) (err error) {
	objects, mark := c.store.backend, path.Join(sweepsFolder, rand.Text())
	ctx, cancel := context.WithTimeout(ctx, sweepTime)
	defer cancel()
	defer func() { err = errors.Join(err, objects.Delete(context.WithoutCancel(ctx), mark)) }()
	// The mark is empty, so that it fits on a disk that is full.
	if err := objects.Put(ctx, mark, nil); err != nil {
		return err
	}
	if err := c.excludeKept(ctx); err != nil {
		return err
	}
	batch := slices.Collect(maps.Keys(c.sizes))
	batch = batch[:min(len(batch), sweepSize)]
	for _, name := range batch {
		collected.Chunks, collected.Bytes = collected.Chunks+1, collected.Bytes+c.sizes[name]
		delete(c.sizes, name)
	}
	return Each(ctx, batch, objects.Delete)
}

// awaitSweeps waits for the sweeps that are running now, and not for later ones.
func (s *Store) awaitSweeps(ctx context.Context) error {
	return s.backend.List(ctx, sweepsFolder, func(mark backend.Object) error {
		for time.Since(mark.Modified) < sweepLife && s.stillThere(ctx, mark) {
			select {
			case <-time.After(20 * time.Millisecond):
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		return nil
	})
}
