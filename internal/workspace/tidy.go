package workspace

import (
	"context"
	"errors"
	"os"
	"path"
	"strings"
	"time"
)

// removeStrays deletes a workspace's manifests that its record does not list.
// The caller must hold the workspace's lock, since a commit writes its manifest under that lock, before the record.
func (s *Store) removeStrays(ctx context.Context, r *record) error {
	chunks, err := s.chunksOf(r)
	if err != nil {
		return err
	}
	return chunks.List(ctx, r.folder(), func(name string, _ time.Time) error {
		if r.has(path.Base(name)) {
			return nil
		}
		return chunks.Remove(ctx, name)
	})
}

// Tidy removes what interrupted commits and removals have left behind.
func (s *Store) Tidy(ctx context.Context) error {
	entries, err := os.ReadDir(s.Home.Workspaces())
	for _, entry := range entries {
		name, _, _ := strings.Cut(entry.Name(), ".")
		unlock, interrupted := s.nameLocks.Lock(ctx, name)
		if interrupted != nil {
			return interrupted
		}
		// A workspace that lives in the store of --store is skipped if this daemon has no such store.
		if r, findErr := s.find(name); findErr == nil && (!r.Configured || s.Configured != nil) {
			err = errors.Join(err, s.removeStrays(ctx, r))
		}
		err = errors.Join(err, s.finishRemoval(ctx, name))
		unlock()
	}
	return err
}

// NameOf returns the workspace and the revision that a manifest belongs to. Both are empty if it belongs to no workspace of this node.
func (s *Store) NameOf(manifest string) (workspace, revision string) {
	for _, r := range s.records() {
		if path.Dir(manifest) == r.folder() {
			return r.Name, path.Base(manifest)
		}
	}
	return "", ""
}
