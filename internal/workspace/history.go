package workspace

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/filetree"
	"mitos.run/mitos/internal/jsonfile"
	"mitos.run/mitos/internal/store"
)

// revision takes an id, a beginning that only one has, or api.Head.
func (r *record) revision(name string) (revision, error) {
	wanted := name
	if name == api.Head {
		wanted = r.Head
	}
	matches := slices.DeleteFunc(slices.Clone(r.Revisions), func(rev revision) bool {
		return wanted == "" || !strings.HasPrefix(rev.ID, wanted) && !strings.HasPrefix(rev.ID, "rev-"+wanted)
	})
	if len(matches) != 1 {
		return revision{}, api.NewError(api.CodeNotFound, fmt.Sprintf("no revision %.80q", name), fmt.Sprintf("%d of the workspace's revisions match", len(matches)),
			"List them with `mitos ws log`.")
	}
	return matches[0], nil
}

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

// Diff compares a revision with another, or else with its parent.
func (s *Store) Diff(ctx context.Context, name, rev, against string) (api.Diff, error) {
	o, err := s.open(name, rev)
	if err != nil {
		return api.Diff{}, err
	}
	after, unread := o.tree(ctx)
	before, err := s.treeOf(ctx, name, cmp.Or(against, o.Parent))
	return diff(before, after, filetree.MaxEntries*2), cmp.Or(unread, err)
}

func diff(before, after filetree.Tree, most int) api.Diff {
	d := api.Diff{Added: []string{}, Removed: []string{}, Changed: []string{}}
	note := func(list *[]string, entry *filetree.Entry) {
		name := entry.Path
		if entry.Type == filetree.Folder {
			name += "/"
		}
		if !utf8.ValidString(name) || strings.HasPrefix(name, `"`) {
			name = strconv.Quote(name)
		}
		if most--; most < 0 {
			d.Truncated = true
		} else {
			*list = append(*list, name)
		}
	}
	filetree.Differences(before, after, func(old, now *filetree.Entry) {
		if old != nil && now != nil && (old.Type == filetree.Folder) == (now.Type == filetree.Folder) {
			note(&d.Changed, now)
			return
		}
		if old != nil {
			note(&d.Removed, old)
		}
		if now != nil {
			note(&d.Added, now)
		}
	})
	return d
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

// Branch makes a revision's files the head of a workspace, which may be its own. It copies none of them.
func (s *Store) Branch(ctx context.Context, name, rev, into string) (api.Revision, error) {
	from, err := s.open(name, rev)
	if err != nil {
		return api.Revision{}, err
	}
	// So that a source which cannot be read leaves no new workspace.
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
	// In the target's scope, so that the hold outlasts the source's key.
	writer := from.chunks.In(target.scope()).NewWriter(ctx)
	defer writer.Close()
	m, err := writer.Hold(from.of.manifest(from.ID))
	if err != nil {
		return api.Revision{}, explain(err)
	}
	made := revision{ID: NewID(), Lineage: "fromWorkspaceRevision:" + from.ID, Files: from.Files, SizeBytes: from.SizeBytes, Snapshot: from.Snapshot}
	r, err := s.change(ctx, into, func(r *record) error {
		if r.ID != target.ID {
			return remade()
		}
		if made.Parent, made.CreatedAt = r.Head, time.Now().UTC(); !s.Follows {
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
