package store

import (
	"context"
	"path"
	"strings"
	"time"
)

// cacheFolder holds the manifests of data that can be built or downloaded again. They expire unless they are used.
const cacheFolder = "cache"

// Cached returns the name of a manifest in the cache.
func Cached(kind string, key ID) string { return path.Join(cacheFolder, kind, key.String()) }

// IsCached reports whether a manifest's name lies in the cache.
func IsCached(name string) bool { return strings.HasPrefix(name, cacheFolder+"/") }

// Use is like Hold for a cached manifest, and also restarts the time until it expires.
func (w *Writer) Use(name string) (Manifest, error) {
	m, err := w.Hold(name)
	if err != nil {
		return m, err
	}
	return m, w.Commit(name, m)
}

// Expire removes the cached manifests that were last used before a time.
func (s *Store) Expire(ctx context.Context, before time.Time) error {
	return s.List(ctx, cacheFolder, func(name string, used time.Time) error {
		if used.Before(before) {
			return s.Remove(ctx, name)
		}
		return nil
	})
}
