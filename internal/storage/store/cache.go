package store

import (
	"context"
	"path"
	"strings"
	"time"
)

// cacheFolder holds the manifests of what can be had again. They expire, unless they are used.
const cacheFolder = "cache"

// Cached names a manifest that may expire.
func Cached(kind string, key ID) string { return path.Join(cacheFolder, kind, key.String()) }

// IsCached reports whether a name is one of those.
func IsCached(name string) bool { return strings.HasPrefix(name, cacheFolder+"/") }

// Use is Hold for a cached manifest, whose life it renews.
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
