package store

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
	// Writers wait for a sweep, so each one is short.
	sweepSize = 1000
	sweepTime = 2 * time.Minute
	// After sweepLife, the mark of a sweep was left by a crash. The margin allows for clocks that differ.
	sweepLife = 5 * sweepTime
)

// Collected is what a collection removed.
type Collected struct {
	Chunks int
	Bytes  int64
}

// Collect removes the chunks that nothing keeps. It is safe beside writers, and beside other collections.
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
		err = garbage.spareKept(ctx)
	}
	for err == nil && len(garbage.sizes) > 0 {
		err = garbage.sweep(ctx, &collected)
	}
	return collected, err
}

// Reclaim removes what crashes have left. It is for a store that no other process uses, and that has no writer yet.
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

type collection struct {
	store *Store
	// sizes holds the chunks that nothing is known to keep, and read the version of each manifest that has had its say.
	sizes map[string]int64
	read  map[string]backend.Object
}

// spareKept reads pins first, since a writer drops those only once its manifest is there.
func (c *collection) spareKept(ctx context.Context) error {
	spare := func(object backend.Object) error {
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
		// A pin may have come too late, which its writer then learns.
		if err != nil && (path.Dir(object.Name) != pinsFolder || !errors.Is(err, fs.ErrNotExist)) && c.store.stillThere(ctx, object) {
			return fmt.Errorf("%s: %w", object.Name, err)
		}
		for _, id := range ids {
			delete(c.sizes, c.store.chunkName(id))
		}
		// What was read may be newer than what was listed. If the listed content comes back, only a later time tells S3's versions apart.
		if time.Since(object.Modified) > time.Minute {
			c.read[object.Name] = object
		}
		return nil
	}
	if err := c.store.backend.List(ctx, pinsFolder, spare); err != nil {
		return err
	}
	return c.store.backend.List(ctx, manifestsFolder, spare)
}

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
			if ids = append(ids, listed...); err != nil {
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

// sweep leaves its mark before it looks at the pins, as a writer leaves its pin before it looks for marks. So one sees the other.
func (c *collection) sweep(ctx context.Context, collected *Collected) (err error) {
	objects, mark := c.store.backend, path.Join(sweepsFolder, rand.Text())
	ctx, cancel := context.WithTimeout(ctx, sweepTime)
	defer cancel()
	defer func() { err = errors.Join(err, objects.Delete(context.WithoutCancel(ctx), mark)) }()
	// The mark is empty, so that it fits on a disk that is full.
	if err := objects.Put(ctx, mark, nil); err != nil {
		return err
	}
	if err := c.spareKept(ctx); err != nil {
		return err
	}
	doomed := slices.Collect(maps.Keys(c.sizes))
	doomed = doomed[:min(len(doomed), sweepSize)]
	for _, name := range doomed {
		collected.Chunks, collected.Bytes = collected.Chunks+1, collected.Bytes+c.sizes[name]
		delete(c.sizes, name)
	}
	return Each(ctx, doomed, objects.Delete)
}

// awaitSweeps waits for those that are under way now, and not for later ones.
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
