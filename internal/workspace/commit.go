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
	// maxRecorded bounds the number of paths in a recorded diff.
	maxRecorded = 2000
)

// meta is what a revision's manifest holds besides its files.
type meta struct {
	Diff *api.Diff `json:"diff,omitempty"`
}

// Draft describes a revision that is not committed yet.
type Draft struct {
	Workspace, ID, Parent string
	// Sandbox is empty for an import.
	Sandbox, Message string
	RecordDiff       bool
	// Edit changes the parent's files into the new revision's files.
	Edit func(*filetree.Builder) error
	// Pair, if set, takes the snapshot that makes the revision resumable.
	Pair func() (Snapshot, error)
}

// CheckMessage refuses a commit message that is too long.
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

// AddPending lists a draft in the history as Pending, until RemovePending is called.
func (s *Store) AddPending(d Draft) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending[d.ID] = api.Revision{
		ID: d.ID, Workspace: d.Workspace, Phase: api.RevisionPending, Parent: d.Parent, Lineage: d.lineage(), Message: d.Message, CreatedAt: time.Now().UTC(),
	}
}

// RemovePending removes a draft from the pending revisions.
func (s *Store) RemovePending(id string) {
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

// Commit stores a draft. The revision becomes the head only if its parent is still the head. An import always becomes the head.
func (s *Store) Commit(ctx context.Context, d Draft) (api.Commit, error) {
	r, err := s.find(d.Workspace)
	if err != nil {
		return api.Commit{}, err
	}
	chunks, err := s.chunksOf(r)
	if err != nil {
		return api.Commit{}, err
	}
	base, err := s.treeOf(ctx, d.Workspace, d.Parent)
	if err != nil {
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
	made.Files, made.SizeBytes = tree.Measure()
	if d.RecordDiff {
		recorded.Diff = new(diff(base, tree, maxRecorded))
		m.Meta, _ = json.Marshal(recorded)
	}
	m.Files, err = tree.Save(writer)
	if err == nil {
		err = writer.Flush()
	}
	if err == nil && d.Pair != nil {
		made.Snapshot, err = d.Pair()
	}
	if err != nil {
		return api.Commit{}, err
	}
	now, err := s.change(ctx, d.Workspace, func(now *record) error {
		// The new revision shares its parent's chunks. If the parent's workspace was removed meanwhile, nothing has kept them.
		if now.ID != r.ID {
			return errRecreated()
		}
		made.CreatedAt = time.Now().UTC()
		if !s.Replica && (now.Head == d.Parent || d.Sandbox == "") {
			now.Head = d.ID
		}
		now.Revisions = append(now.Revisions, made)
		return writer.Commit(now.manifest(d.ID), m)
	})
	if err != nil {
		return api.Commit{}, err
	}
	done := api.Commit{Revision: new(s.describeRevision(now, made))}
	done.Revision.Diff = recorded.Diff
	if now.Head != d.ID {
		done.Notice = NotTheHead(d.ID, now.Head)
	}
	return done, nil
}

func errRecreated() error {
	return api.NewError(api.CodeConflict, "the request was interrupted", "the workspace was removed and created again meanwhile", "Send the request again.")
}

// unchanged is the result of a commit whose files are those of its parent.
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
	head, _, err := s.Head(name)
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

// NotTheHead returns the notice for a revision that did not become the head, because another revision was committed on its parent first.
func NotTheHead(revision, head string) string {
	return fmt.Sprintf("%s is kept, and is not the head: %s came first. To make it the head, revert to it.", revision, head)
}
