package workspace

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
)

// Remove deletes a workspace, and returns the checkpoints that its revisions were paired with. The next collection frees its chunks.
// The function guard decides: it calls remove to go ahead, or returns an error to refuse.
func (s *Store) Remove(ctx context.Context, name string, guard func(remove func() error) error) (checkpoints []string, _ error) {
	unlock, err := s.nameLocks.Lock(ctx, name)
	if err != nil {
		return nil, err
	}
	defer unlock()
	r, err := s.find(name)
	if err == nil {
		_, err = s.chunksOf(r)
	}
	if err != nil {
		return nil, err
	}
	err = guard(func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		// A rename needs no free space, so this works on a full disk.
		err := os.Rename(s.file(name), s.file(name)+removedSuffix)
		if err == nil {
			delete(s.byName, name)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, rev := range r.Revisions {
		checkpoints = append(checkpoints, rev.Snapshot.Checkpoint)
	}
	if err := dirtree.SyncOne(s.Home.Workspaces()); err != nil {
		return nil, err
	}
	return checkpoints, s.finishRemoval(ctx, name)
}

// removedSuffix is added to the name of a workspace's record file while its manifests are being deleted.
const removedSuffix = ".removed"

// finishRemoval deletes the manifests, the key and the record of a removed workspace, if any are left. The caller must hold the workspace's lock.
func (s *Store) finishRemoval(ctx context.Context, name string) error {
	var r record
	if err := jsonfile.Read(s.file(name)+removedSuffix, recordVersion, &r); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	r.Revisions = nil
	// The workspace's key is on this node, so it is destroyed even if the store cannot be reached.
	if err := errors.Join(s.removeStrays(ctx, &r), s.Own.Shred(context.WithoutCancel(ctx), r.scope())); err != nil {
		return err
	}
	return os.Remove(s.file(name) + removedSuffix)
}
