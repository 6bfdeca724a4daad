// Package cache keeps the results of template builds that are slow to make and never change, such as disks and snapshots.
// An entry is a folder of files, which callers receive as hard links.
// The package also seals and indexes such files, so that damage to them can be found.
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

// Cache is a folder of entries, by key. It is safe for concurrent use.
type Cache struct {
	// Dir holds the entries. Staging is a private folder for temporary files, on the same filesystem.
	Dir, Staging string
	// Locks must be shared by every Cache that uses the same folders.
	Locks *keylock.Locks
}

func (c Cache) path(key store.ID) string { return filepath.Join(c.Dir, key.String()) }

// Has reports whether the entry exists and none of its files has been modified.
func (c Cache) Has(key store.ID) bool {
	files, err := os.ReadDir(c.path(key))
	for _, file := range files {
		if !IsSealed(filepath.Join(c.path(key), file.Name())) {
			return false
		}
	}
	return err == nil && len(files) > 0
}

// Get links an entry's files into the new folder dir, and reports whether it succeeded.
func (c Cache) Get(key store.ID, dir string) bool {
	if !c.Has(key) || linkAll(c.path(key), dir) != nil {
		os.RemoveAll(dir)
		return false
	}
	_ = os.Chtimes(c.path(key), time.Time{}, time.Now()) // if this fails, the entry only expires sooner
	return true
}

// Put seals the files in dir and stores them under key, replacing any existing entry.
func (c Cache) Put(key store.ID, dir string) error {
	work, err := os.MkdirTemp(c.Staging, "cache-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	staged := filepath.Join(work, "entry")
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, file := range files {
		if err := Seal(filepath.Join(dir, file.Name())); err != nil {
			return err
		}
	}
	if err := linkAll(dir, staged); err != nil {
		return err
	}
	return dirtree.Publish(staged, c.path(key))
}

// Fetch is like Get, but on a miss it calls fill to write the files into dir, and stores them.
// Concurrent callers with the same key wait for the first, so fill runs only once.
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

// remove renames an entry away before deleting it, so that nobody can link a half-deleted entry.
func (c Cache) remove(entry string) (freed int64) {
	trash := filepath.Join(c.Staging, "cache-"+rand.Text())
	if os.Rename(entry, trash) == nil {
		_, freed = dirtree.Size(trash)
		os.RemoveAll(trash)
	}
	return freed
}

// Prune removes the entries that were last used before a time, and the entries that damaged reports. It returns the bytes freed.
func (c Cache) Prune(before time.Time, damaged func(dir string) bool) (freed int64, _ error) {
	entries, err := os.ReadDir(c.Dir)
	if errors.Is(err, os.ErrNotExist) {
		return 0, nil
	}
	for _, entry := range entries {
		path := filepath.Join(c.Dir, entry.Name())
		if info, err := entry.Info(); err == nil && (info.ModTime().Before(before) || damaged != nil && damaged(path)) {
			freed += c.remove(path)
		}
	}
	return freed, err
}

func linkAll(from, to string) error {
	files, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	if err := os.Mkdir(to, 0o700); err != nil {
		return err
	}
	for _, file := range files {
		if err := os.Link(filepath.Join(from, file.Name()), filepath.Join(to, file.Name())); err != nil {
			return err
		}
	}
	return nil
}
