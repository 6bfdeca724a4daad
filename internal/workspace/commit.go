package workspace

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/store"
)

const (
	maxMessage = 4 << 10
	// maxRecorded bounds the paths of a recorded diff.
	maxRecorded = 2000
)

// meta is what a revision's manifest says besides its files.
type meta struct {
	Diff *api.Diff `json:"diff,omitempty"`
}

// Draft is a revision to be.
type Draft struct {
	Workspace, ID, Parent string
	// Sandbox is empty for an import.
	Sandbox, Message string
	RecordDiff       bool
	// Edit turns the parent's files into its own.
	Edit func(*filetree.Builder) error
	// Pair, if set, takes the snapshot that makes it resumable.
	Pair func() (Snapshot, error)
}

// CheckMessage refuses one that is too long.
func CheckMessage(message string) error {
	if len(message) > maxMessage {
		return api.Invalid("message", fmt.Sprintf("it is over %d bytes", maxMessage), "Put the rest in a file.")
	}
	return nil
}

func (d Draft) lineage() string {
	if d.Sandbox == "" {
		return imported
	}
	return fromSandbox + d.Sandbox
}

// Expect lists a draft as pending, until Abandon.
func (s *Store) Expect(d Draft) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending[d.ID] = api.Revision{
		ID: d.ID, Workspace: d.Workspace, Phase: api.RevisionPending, Parent: d.Parent, Lineage: d.lineage(), Message: d.Message, CreatedAt: time.Now().UTC(),
	}
}

// Abandon undoes Expect.
func (s *Store) Abandon(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.pending, id)
}

func (s *Store) pendingIn(name string) (list []api.Revision) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.pending {
		if r := s.byName[name]; p.Workspace == name && r != nil && !r.has(p.ID) {
			list = append(list, p)
		}
	}
	slices.SortFunc(list, func(a, b api.Revision) int { return b.CreatedAt.Compare(a.CreatedAt) })
	return list
}

// Has reports whether a revision was committed.
func (s *Store) Has(name, id string) bool {
	r, err := s.find(name)
	return err == nil && r.has(id)
}

// Commit stores a draft. It becomes the head only if its parent still is; an import always does.
func (s *Store) Commit(ctx context.Context, d Draft) (api.Commit, error) {
	r, err := s.find(d.Workspace)
	if err != nil {
		return api.Commit{}, err
	}
	chunks, noStore := s.chunksOf(r)
	base, err := s.treeOf(ctx, d.Workspace, d.Parent)
	if err = cmp.Or(noStore, err); err != nil {
		return api.Commit{}, err
	}
	writer := chunks.NewWriter(ctx)
	defer writer.Close()
	builder := filetree.NewBuilder(writer)
	builder.Begin(base)
	if err := d.Edit(builder); err != nil {
		return api.Commit{}, err
	}
	tree, err := builder.Tree()
	if err != nil {
		return api.Commit{}, err
	} else if d.Pair == nil && filetree.Equal(base, tree) {
		return s.unchanged(d)
	}
	made, recorded, m := revision{ID: d.ID, Parent: d.Parent, Lineage: d.lineage(), Message: d.Message}, meta{}, store.Manifest{}
	if made.Files, made.SizeBytes = tree.Measure(); d.RecordDiff {
		recorded.Diff = new(diff(base, tree, maxRecorded))
		m.Meta, _ = json.Marshal(recorded)
	}
	m.Files, err = tree.Save(writer)
	if err = cmp.Or(err, writer.Flush()); err == nil && d.Pair != nil {
		made.Snapshot, err = d.Pair()
	}
	if err != nil {
		return api.Commit{}, err
	}
	now, err := s.change(ctx, d.Workspace, func(now *record) error {
		// The parent's chunks are kept only by the workspace that it is in.
		if now.ID != r.ID {
			return remade()
		}
		if made.CreatedAt = time.Now().UTC(); !s.Follows && (now.Head == d.Parent || d.Sandbox == "") {
			now.Head = d.ID
		}
		now.Revisions = append(now.Revisions, made)
		return writer.Commit(now.manifest(d.ID), m)
	})
	if err != nil {
		return api.Commit{}, err
	}
	done := api.Commit{Revision: new(s.describeRevision(now, made))}
	if done.Revision.Diff = recorded.Diff; now.Head != d.ID {
		done.Notice = NotTheHead(d.ID, now.Head)
	}
	return done, nil
}

func remade() error {
	return api.NewError(api.CodeConflict, "the request was cut short", "its workspace was removed and made again", "Send it again.")
}

func (s *Store) unchanged(d Draft) (api.Commit, error) {
	if d.Parent == "" {
		return api.Commit{Unchanged: true}, nil
	}
	o, err := s.open(d.Workspace, d.Parent)
	if err != nil {
		return api.Commit{}, err
	}
	return api.Commit{Revision: new(s.describeRevision(o.of, o.revision)), Unchanged: true}, nil
}

// Import makes the files of a tar archive the head.
func (s *Store) Import(ctx context.Context, name, message string, archive io.Reader) (api.Commit, error) {
	head, _, err := s.Start(name)
	if err = cmp.Or(err, CheckMessage(message)); err != nil {
		return api.Commit{}, err
	}
	return s.Commit(ctx, Draft{Workspace: name, ID: NewID(), Parent: head, Message: message, Edit: replaceWith(archive)})
}

// replaceWith returns the edit that replaces all of a parent's files with those of a tar archive.
func replaceWith(archive io.Reader) func(*filetree.Builder) error {
	return func(files *filetree.Builder) error {
		if err := files.Remove("."); err != nil {
			return err
		}
		return files.AddTar(archive)
	}
}

// NotTheHead is the notice for a revision whose parent had been built on already.
func NotTheHead(revision, head string) string {
	return fmt.Sprintf("%s is kept, and is not the head: %s came first. To make it the head, revert to it.", revision, head)
}
