package workspace

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/util/jsonfile"
)

// This file keeps copies of a workspace in step across a cluster's nodes. Revisions are only ever added, so two copies merge by union.

// revisionSeparator joins a workspace's name to one of its revisions.
const revisionSeparator = ":"

// Digests returns a digest for each workspace. Two nodes have the same digest exactly when a merge would change neither copy.
// A digest begins with the workspace's identity and a slash.
func (s *Store) Digests() map[string]string {
	digests := map[string]string{}
	for _, r := range s.records() {
		digests[r.Name] = r.digest
	}
	return digests
}

func (r *record) sum() string {
	var history []any
	for _, rev := range r.Revisions {
		history = append(history, rev.ID, rev.pushRank())
	}
	return r.ID + "/" + store.SumOf(history, r.Head).String()[:24]
}

// pushRank orders the states of a revision's push: none, failed, succeeded. A merge keeps the higher.
func (rev revision) pushRank() int {
	switch {
	case rev.Push == nil:
		return 0
	case rev.Push.Error != nil:
		return 1
	}
	return 2
}

// IsStale reports whether this node has a workspace of that name with another identity, left from before the name was reused.
func (s *Store) IsStale(name, identity string) bool {
	r, err := s.find(name)
	return err == nil && r.ID != identity
}

// Ensure makes an empty copy of a workspace, unless this node has a copy.
func (s *Store) Ensure(ctx context.Context, name, identity string) error {
	if err := api.CheckName(identity); err != nil {
		return err
	}
	// The copy goes in the node's own store. In a shared store, one node's Tidy could remove what another node has just committed.
	if _, err := s.create(ctx, name, identity, false); !api.HasCode(err, api.CodeConflict) {
		return err
	}
	return nil
}

// SetHead makes a revision the head. It is for a Store with Replica set.
func (s *Store) SetHead(ctx context.Context, name, head string) error {
	if r, err := s.find(name); err != nil || r.Head == head {
		return err
	}
	_, err := s.change(ctx, name, func(r *record) error {
		rev, err := r.revision(head)
		r.Head = rev.ID
		return err
	})
	return err
}

// Serve serves a part of a workspace to another node, by calling use with a manifest and a reader for its chunks.
// The part NAME is the workspace's record, as a manifest without files. The part NAME:REVISION is that revision.
func (s *Store) Serve(ctx context.Context, part string, use func(store.Manifest, transfer.Reader) error) error {
	name, rev, isRevision := strings.Cut(part, revisionSeparator)
	r, err := s.find(name)
	if err != nil {
		return err
	}
	chunks, err := s.chunksOf(r)
	var m store.Manifest
	switch {
	case err != nil:
	case !isRevision:
		m.Meta, err = json.Marshal(r)
	case r.has(rev):
		m, err = chunks.Manifest(ctx, r.manifest(rev))
	default:
		_, err = r.revision("")
	}
	if err != nil {
		return explain(err)
	}
	return use(m, chunks.Compressed)
}

// Merge adds the revisions that another node's copy has. The function open reaches a part that the other node's Serve serves.
func (s *Store) Merge(ctx context.Context, name string, open func(part string) (transfer.Remote, error)) error {
	from, err := open(name)
	if err != nil {
		return err
	}
	var theirs record
	m, err := from.Manifest(ctx)
	if err == nil {
		err = jsonfile.Decode(m.Meta, recordVersion, &theirs)
	}
	ours, gone := s.find(name)
	if err = cmp.Or(err, gone); err != nil {
		return err
	} else if ours.ID != theirs.ID {
		return errRecreated()
	}
	ranks := map[string]int{}
	for _, rev := range ours.Revisions {
		ranks[rev.ID] = rev.pushRank()
	}
	for _, rev := range theirs.Revisions {
		if rank, present := ranks[rev.ID]; present && rank >= rev.pushRank() {
			continue
		}
		if err := api.CheckName(rev.ID); err != nil {
			return err
		}
		from, err := open(name + revisionSeparator + rev.ID)
		if err == nil {
			err = s.copyRevision(ctx, ours, rev, from)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// copyRevision fetches a revision from another node, and adds it to this node's copy.
func (s *Store) copyRevision(ctx context.Context, into *record, rev revision, from transfer.Remote) error {
	chunks, err := s.chunksOf(into)
	if err != nil {
		return err
	}
	m, err := from.Manifest(ctx)
	if err != nil {
		return err
	}
	writer := chunks.NewWriter(ctx)
	defer writer.Close()
	// The manifest's own chunks come first, since they hold the index that lists the chunks of the files.
	err = fetch(ctx, chunks, writer, from, m.IDs())
	if err == nil {
		var all []store.ID
		if all, err = chunks.Kept(ctx, m); err == nil {
			err = fetch(ctx, chunks, writer, from, all)
		}
	}
	if err != nil {
		return explain(err)
	}
	_, err = s.change(ctx, into.Name, func(r *record) error {
		if r.ID != into.ID {
			return errRecreated()
		}
		r.Revisions = append(slices.DeleteFunc(r.Revisions, func(old revision) bool { return old.ID == rev.ID }), rev)
		return writer.Commit(r.manifest(rev.ID), m)
	})
	return err
}

// sortRevisions puts the revisions in the same order on every node.
func (r *record) sortRevisions() {
	slices.SortFunc(r.Revisions, func(a, b revision) int { return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID)) })
}

// fetch pins these chunks with the writer, and asks the remote for the chunks that the store lacks.
func fetch(ctx context.Context, chunks *store.Store, writer *store.Writer, from transfer.Remote, ids []store.ID) error {
	if err := writer.Pin(ids); err != nil {
		return err
	}
	var missing []store.ID
	for _, id := range ids {
		if present, err := chunks.Has(ctx, id); err != nil {
			return err
		} else if !present {
			missing = append(missing, id)
		}
	}
	if len(missing) == 0 {
		return nil
	}
	if err := from.Fetch(ctx, missing, writer.Accept); err != nil {
		return err
	}
	return writer.Flush()
}
