package workspace

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
)

// Remove deletes a workspace, if guard calls what it is given. It returns the checkpoints that its revisions had.
// The chunks go with the next collection.
func (s *Store) Remove(ctx context.Context, name string, guard func(remove func() error) error) (checkpoints []string, _ error) {
	unlock, err := s.changing.Lock(ctx, name)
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
		// A rename needs no room, so this works on a full disk.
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

// removedSuffix ends the file of a workspace whose manifests are being deleted.
const removedSuffix = ".removed"

// finishRemoval needs the name's turn.
func (s *Store) finishRemoval(ctx context.Context, name string) error {
	var r record
	if err := jsonfile.Read(s.file(name)+removedSuffix, recordVersion, &r); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	r.Revisions = nil
	// Its key is on this node, and goes even if the store cannot be reached.
	if err := errors.Join(s.removeStrays(ctx, &r), s.Own.Shred(context.WithoutCancel(ctx), r.scope())); err != nil {
		return err
	}
	return os.Remove(s.file(name) + removedSuffix)
}
