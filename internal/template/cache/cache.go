// Package cache keeps folders of files that are slow to make and never change. Users get hard links to them.
package cache

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/keylock"
)

// Cache is safe for concurrent use.
type Cache struct {
	// Dir holds the entries, and Staging is an unshared folder on the same filesystem.
	Dir, Staging string
	// Locks is shared by all who use the same folders.
	Locks *keylock.Locks
}

func (c Cache) path(key store.ID) string { return filepath.Join(c.Dir, key.String()) }

// Has reports whether there is an entry, and nothing has written to its files.
func (c Cache) Has(key store.ID) bool {
	files, err := os.ReadDir(c.path(key))
	for _, file := range files {
		if !IsSealed(filepath.Join(c.path(key), file.Name())) {
			return false
		}
	}
	return err == nil && len(files) > 0
}

// Get fills the new folder dir with an entry's files, and reports whether it could.
func (c Cache) Get(key store.ID, dir string) bool {
	if !c.Has(key) || linkAll(c.path(key), dir) != nil {
		os.RemoveAll(dir)
		return false
	}
	_ = os.Chtimes(c.path(key), time.Time{}, time.Now()) // at worst it expires sooner
	return true
}

// Put seals the files in dir, and makes them an entry in place of any that is there.
func (c Cache) Put(key store.ID, dir string) error {
	work, err := os.MkdirTemp(c.Staging, "cache-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	staged := filepath.Join(work, "entry")
	files, err := os.ReadDir(dir)
	for _, file := range files {
		err = errors.Join(err, Seal(filepath.Join(dir, file.Name())))
	}
	if err = errors.Join(err, linkAll(dir, staged)); err != nil {
		return err
	}
	return dirtree.Publish(staged, c.path(key))
}

// Fetch is Get for an entry that fill can make. Of several callers, only one makes it.
func (c Cache) Fetch(ctx context.Context, key store.ID, dir string, fill func() error) error {
	unlock, err := c.Locks.Lock(ctx, key.String())
	if err != nil {
		return err
	}
	defer unlock()
	if c.Get(key, dir) {
		return nil
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	if err := fill(); err != nil {
		return err
	}
	return c.Put(key, dir)
}

// Drop removes an entry, if it is there.
func (c Cache) Drop(key store.ID) { c.remove(c.path(key)) }

// remove takes one step, so that nobody links a part of the entry and takes it for the whole.
func (c Cache) remove(entry string) (freed int64) {
	doomed := filepath.Join(c.Staging, "cache-"+rand.Text())
	if os.Rename(entry, doomed) == nil {
		_, freed = dirtree.Size(doomed)
		os.RemoveAll(doomed)
	}
	return freed
}

// Prune removes the entries that were last used before a time, or that hold a file which is damaged. It returns the bytes that this freed.
func (c Cache) Prune(before time.Time, damaged func(dir string) bool) (freed int64, _ error) {
	entries, err := os.ReadDir(c.Dir)
	if errors.Is(err, os.ErrNotExist) {
		return 0, nil
	}
	for _, entry := range entries {
		path := filepath.Join(c.Dir, entry.Name())
		if info, gone := entry.Info(); gone == nil && (info.ModTime().Before(before) || damaged != nil && damaged(path)) {
			freed += c.remove(path)
		}
	}
	return freed, err
}

func linkAll(from, to string) error {
	files, err := os.ReadDir(from)
	if err = errors.Join(err, os.Mkdir(to, 0o700)); err != nil {
		return err
	}
	for _, file := range files {
		err = errors.Join(err, os.Link(filepath.Join(from, file.Name()), filepath.Join(to, file.Name())))
	}
	return err
}
