package workspace

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/util/jsonfile"
)

// In a cluster, several nodes have a copy of one workspace. Revisions are only ever added, so copies merge by union.

// revisionSeparator joins a workspace's name to one of its revisions.
const revisionSeparator = ":"

// Digests returns, for each workspace, a text that is the same on two nodes just if a merge would change neither. It begins with the identity and a slash.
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

// pushRank is higher for the later news of a push.
func (rev revision) pushRank() int {
	switch {
	case rev.Push == nil:
		return 0
	case rev.Push.Error != nil:
		return 1
	}
	return 2
}

// IsStale reports whether the name is that of an earlier workspace than the one with this identity.
func (s *Store) IsStale(name, identity string) bool {
	r, err := s.find(name)
	return err == nil && r.ID != identity
}

// Ensure makes an empty copy of a workspace, unless there is one.
func (s *Store) Ensure(ctx context.Context, name, identity string) error {
	if err := api.CheckName(identity); err != nil {
		return err
	}
	// A shared store would let each copy tidy away what another has just committed.
	if _, err := s.create(ctx, name, identity, false); !api.HasCode(err, api.CodeConflict) {
		return err
	}
	return nil
}

// SetHead is for a store that follows.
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

// Lend gives use a workspace's record, as a manifest without files. For NAME:REVISION, it gives that revision.
func (s *Store) Lend(ctx context.Context, part string, use func(store.Manifest, transfer.Reader) error) error {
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

// Merge adds what another node's copy has. open leads to what that node's Lend gives.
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
		return remade()
	}
	ranks := map[string]int{}
	for _, rev := range ours.Revisions {
		ranks[rev.ID] = rev.pushRank()
	}
	for _, rev := range theirs.Revisions {
		if rank, present := ranks[rev.ID]; present && rank >= rev.pushRank() {
			continue
		}
		from, err := open(name + revisionSeparator + rev.ID)
		if err = cmp.Or(api.CheckName(rev.ID), err); err == nil {
			err = s.takeIn(ctx, ours, rev, from)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) takeIn(ctx context.Context, into *record, rev revision, from transfer.Remote) error {
	chunks, err := s.chunksOf(into)
	m, unread := from.Manifest(ctx)
	if err = cmp.Or(err, unread); err != nil {
		return err
	}
	writer := chunks.NewWriter(ctx)
	defer writer.Close()
	// The second list is in the chunks of the first.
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
			return remade()
		}
		r.Revisions = append(slices.DeleteFunc(r.Revisions, func(old revision) bool { return old.ID == rev.ID }), rev)
		return writer.Commit(r.manifest(rev.ID), m)
	})
	return err
}

// sortRevisions gives every copy the same order.
func (r *record) sortRevisions() {
	slices.SortFunc(r.Revisions, func(a, b revision) int { return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID)) })
}

// fetch has a writer hold these chunks, and asks the remote for those that the store lacks.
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
	return errors.Join(from.Fetch(ctx, missing, writer.Accept), writer.Flush())
}
