package workspace

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/jsonfile"
)

// opened is a committed revision, and where its files are.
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
		err = api.NewError(api.CodeConflict, "the revision "+rev+" is not committed", "its sandbox has not handed its files over", "Wait for the commit. If it has failed, terminate that sandbox again.")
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

// treeOf is empty for no revision.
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

func explain(err error) error {
	if store.Damaged(err) {
		return api.NewError(api.CodeCorrupt, "the revision is damaged", err.Error(), "Run `mitos check`. Revert to a revision that is whole, or restore the store from a backup.")
	}
	return jsonfile.Explain(err, "the revision")
}

func (s *Store) describeRevision(r *record, rev revision) api.Revision {
	return api.Revision{
		ID: rev.ID, Workspace: r.Name, Phase: api.RevisionCommitted, Parent: rev.Parent, Lineage: rev.Lineage, Message: rev.Message, Head: rev.ID == r.Head,
		Resumable: s.resumable(rev), Files: rev.Files, SizeBytes: rev.SizeBytes, CreatedAt: rev.CreatedAt, Push: rev.Push,
	}
}

// Revision describes one, with any diff that it recorded.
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

// Start returns what a new sandbox begins with. The revision is empty if there is none, and the snapshot unless it is resumable.
func (s *Store) Start(name string) (revision string, _ Snapshot, _ error) {
	r, err := s.find(name)
	if err != nil {
		return "", Snapshot{}, err
	}
	head, _ := r.revision(api.Head)
	return head.ID, head.Snapshot, nil
}

// History describes a workspace's revisions.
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
	return cmp.Or(explain(tree.WriteTar(ctx, o.chunks, buffered)), buffered.Flush())
}
