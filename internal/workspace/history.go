package workspace

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/jsonfile"
)

// opened is a committed revision, with its workspace's record and the store that holds its files.
type opened struct {
	revision
	of     *record
	chunks *store.Store
}

func (s *Store) open(name, rev string) (o opened, err error) {
	if o.of, err = s.find(name); err != nil {
		return o, err
	}
	if o.revision, err = o.of.revision(rev); err == nil {
		o.chunks, err = s.chunksOf(o.of)
	} else if slices.ContainsFunc(s.pendingIn(name), func(p api.Revision) bool { return p.ID == rev }) {
		err = api.NewError(api.CodeConflict, "the revision "+rev+" is not committed", "its sandbox has not sent all of its files yet", "Wait for the commit. If it has failed, terminate that sandbox again.")
	}
	return o, err
}

func (o opened) tree(ctx context.Context) (filetree.Tree, error) {
	m, err := o.chunks.Manifest(ctx, o.of.manifest(o.ID))
	if err != nil {
		return nil, explain(err)
	}
	tree, err := filetree.Load(ctx, o.chunks, m.Files)
	return tree, explain(err)
}

// treeOf returns a revision's files. The tree is empty if rev is "".
func (s *Store) treeOf(ctx context.Context, name, rev string) (filetree.Tree, error) {
	if rev == "" {
		return nil, nil
	}
	o, err := s.open(name, rev)
	if err != nil {
		return nil, err
	}
	return o.tree(ctx)
}

// explain turns a failure to read a revision into an error with a remedy.
func explain(err error) error {
	if store.Damaged(err) {
		return api.NewError(api.CodeCorrupt, "the revision is damaged", err.Error(), "Run `mitos check`. Revert to an undamaged revision, or restore the store from a backup.")
	}
	return jsonfile.Explain(err, "the revision")
}

func (s *Store) describeRevision(r *record, rev revision) api.Revision {
	return api.Revision{
		ID: rev.ID, Workspace: r.Name, Phase: api.RevisionCommitted, Parent: rev.Parent, Lineage: rev.Lineage, Message: rev.Message, Head: rev.ID == r.Head,
		Resumable: s.resumable(rev), Files: rev.Files, SizeBytes: rev.SizeBytes, CreatedAt: rev.CreatedAt, Push: rev.Push,
	}
}

// Revision describes a revision, with its recorded diff if it has one.
func (s *Store) Revision(ctx context.Context, name, rev string) (api.Revision, error) {
	o, err := s.open(name, rev)
	if err != nil {
		return api.Revision{}, err
	}
	described := s.describeRevision(o.of, o.revision)
	m, err := o.chunks.Manifest(ctx, o.of.manifest(o.ID))
	if err == nil && m.Meta != nil {
		var recorded meta
		err = json.Unmarshal(m.Meta, &recorded)
		described.Diff = recorded.Diff
	}
	return described, explain(err)
}

// Head returns the head, which a new sandbox begins with. The id is empty if there is no head. The snapshot is empty unless the head has one.
func (s *Store) Head(name string) (revision string, _ Snapshot, _ error) {
	r, err := s.find(name)
	if err != nil {
		return "", Snapshot{}, err
	}
	head, _ := r.revision(api.Head)
	return head.ID, head.Snapshot, nil
}

// History describes a workspace's revisions, newest first. Pending revisions come before the others.
func (s *Store) History(name string) ([]api.Revision, error) {
	r, err := s.find(name)
	if err != nil {
		return nil, err
	}
	log := append([]api.Revision{}, s.pendingIn(name)...)
	for _, rev := range slices.Backward(r.Revisions) {
		log = append(log, s.describeRevision(r, rev))
	}
	return log, nil
}

// Export writes a revision's files as a tar archive.
func (s *Store) Export(ctx context.Context, name, rev string, w io.Writer) error {
	o, err := s.open(name, rev)
	if err != nil {
		return err
	}
	tree, err := o.tree(ctx)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriterSize(w, 256<<10)
	if err := tree.WriteTar(ctx, o.chunks, buffered); err != nil {
		return explain(err)
	}
	return buffered.Flush()
}
