package workspace

import (
	"context"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
)

// Branch makes a revision's files the head of the workspace into, without copying them. That is a fork, or a revert if into is the same workspace.
func (s *Store) Branch(ctx context.Context, name, rev, into string) (api.Revision, error) {
	from, err := s.open(name, rev)
	if err != nil {
		return api.Revision{}, err
	}
	// The source is read first, so that an unreadable source leaves no new workspace behind.
	if _, err := from.chunks.Manifest(ctx, from.of.manifest(from.ID)); err != nil {
		return api.Revision{}, explain(err)
	}
	if _, err := s.create(ctx, into, newIdentity(), from.of.Configured); err != nil && !api.HasCode(err, api.CodeConflict) {
		return api.Revision{}, err
	}
	target, err := s.find(into)
	if err != nil {
		return api.Revision{}, err
	} else if target.Configured != from.of.Configured {
		return api.Revision{}, api.NewError(api.CodeConflict, "cannot fork into "+into, "the two workspaces are in different stores", "Fork into a new workspace, or export and import.")
	}
	// The writer uses the target's key, so that its hold on the chunks stays readable even if the source's key is destroyed.
	writer := from.chunks.In(target.scope()).NewWriter(ctx)
	defer writer.Close()
	m, err := writer.Hold(from.of.manifest(from.ID))
	if err != nil {
		return api.Revision{}, explain(err)
	}
	made := revision{ID: NewID(), Lineage: fromRevision + from.ID, Files: from.Files, SizeBytes: from.SizeBytes, Snapshot: from.Snapshot}
	r, err := s.change(ctx, into, func(r *record) error {
		if r.ID != target.ID {
			return errRecreated()
		}
		made.Parent, made.CreatedAt = r.Head, time.Now().UTC()
		if !s.Replica {
			r.Head = made.ID
		}
		r.Revisions = append(r.Revisions, made)
		return writer.Commit(r.manifest(made.ID), store.Manifest{Files: m.Files})
	})
	if err != nil {
		return api.Revision{}, err
	}
	return s.describeRevision(r, made), nil
}
