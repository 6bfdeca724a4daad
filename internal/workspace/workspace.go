// Package workspace keeps the versioned folders that outlive sandboxes, and pushes them to git. docs/workspaces.md describes them for users.
//
// Each revision is a manifest in the chunk store. Each workspace has one record file, which lists its revisions and names its head.
// A commit takes effect when that file is replaced.
package workspace

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/keylock"
	"mitos.run/mitos/internal/vm/scope"
)

// Options configures a Store.
type Options struct {
	Home   home.Dir
	Scopes *scope.Set
	Log    *slog.Logger
	// Own is the node's own chunk store. Configured is the store given by --store, or nil. New workspaces go into Configured if there is one.
	Own, Configured *store.Store
	// Key encrypts the git credentials that are stored for later pushes.
	Key *secret.Key
	// Upstream checks the address of a git remote that must be public.
	Upstream *egress.Upstream
	// Replica is set on a cluster's node, where other nodes commit too. A commit then never moves the head; only SetHead does.
	Replica bool
	// HasCheckpoint reports whether a checkpoint still exists.
	HasCheckpoint func(id string) bool
}

// Store holds a node's workspaces.
type Store struct {
	Options
	// nameLocks serialises the changes to each workspace, by its name.
	nameLocks keylock.Locks

	mu     sync.Mutex
	byName map[string]*record
	// pending holds the commits that have not succeeded yet, by revision id.
	pending map[string]api.Revision
}

// Open reads the stored workspaces.
func Open(options Options) (*Store, error) {
	s := &Store{Options: options, byName: map[string]*record{}, pending: map[string]api.Revision{}}
	entries, err := os.ReadDir(s.Home.Workspaces())
	for _, entry := range entries {
		r := &record{}
		if kind := filepath.Ext(entry.Name()); kind != ".json" && kind != removedSuffix {
			continue
		} else if unread := jsonfile.Read(filepath.Join(s.Home.Workspaces(), entry.Name()), recordVersion, r); unread != nil {
			s.Log.Warn("leaving a workspace that cannot be read", "error", unread)
		} else if kind == removedSuffix {
			// A removal was interrupted. Its key is destroyed at once, and its manifests can wait for Tidy.
			err = errors.Join(err, s.Own.Shred(context.Background(), r.scope()))
		} else {
			s.publish(r)
		}
	}
	return s, err
}

func (s *Store) file(name string) string { return filepath.Join(s.Home.Workspaces(), name+".json") }

// chunksOf returns the chunk store that holds a workspace's revisions.
func (s *Store) chunksOf(r *record) (*store.Store, error) {
	if !r.Configured {
		return s.Own.In(r.scope()), nil
	} else if s.Configured == nil {
		return nil, api.NewError(api.CodeSetupFailed, fmt.Sprintf("cannot open the workspace %q", r.Name), "its files are in a store that this daemon was not given", "Start forkd with the earlier --store.")
	}
	return s.Configured.In(r.scope()), nil
}

func (s *Store) find(name string) (*record, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r := s.byName[name]; r != nil {
		return r, nil
	}
	return nil, api.NewError(api.CodeNotFound, fmt.Sprintf("no workspace %.80q", name), "this server has no workspace of that name",
		"List the workspaces with `mitos ws ls`, or create this one with `mitos ws create`.")
}

// save stores and publishes a record. The caller must hold the workspace's lock.
func (s *Store) save(r *record) error {
	if err := jsonfile.WriteDurably(s.file(r.Name), r); err != nil {
		return err
	}
	s.publish(r)
	return nil
}

// publish makes a record visible to readers. The record must not change afterwards.
func (s *Store) publish(r *record) {
	r.digest = r.sum()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byName[r.Name] = r
}

// change locks a workspace, lets edit alter a copy of its record, and stores the copy.
func (s *Store) change(ctx context.Context, name string, edit func(*record) error) (*record, error) {
	unlock, err := s.nameLocks.Lock(ctx, name)
	if err != nil {
		return nil, err
	}
	defer unlock()
	old, err := s.find(name)
	if err != nil {
		return nil, err
	}
	next := *old
	next.Revisions = slices.Clone(old.Revisions)
	if err := edit(&next); err != nil {
		return nil, err
	} else if s.Replica {
		next.sortRevisions()
	}
	return &next, s.save(&next)
}

// Create makes an empty workspace.
func (s *Store) Create(ctx context.Context, name string) (api.Workspace, error) {
	return s.create(ctx, name, newIdentity(), s.Configured != nil)
}

func newIdentity() string { return strings.ToLower(rand.Text()) }

func (s *Store) create(ctx context.Context, name, identity string, configured bool) (api.Workspace, error) {
	if err := api.CheckQualifiedName(name); err != nil {
		return api.Workspace{}, err
	}
	unlock, err := s.nameLocks.Lock(ctx, name)
	if err != nil {
		return api.Workspace{}, err
	}
	defer unlock()
	if err := s.finishRemoval(ctx, name); err != nil {
		return api.Workspace{}, err
	}
	// This checks the file and not byName, since a record that cannot be read is still somebody's work.
	if _, err := os.Stat(s.file(name)); err == nil {
		return api.Workspace{}, api.NewError(api.CodeConflict, fmt.Sprintf("cannot name a workspace %q", name), "another workspace has that name", "Choose another name, or use that workspace.")
	}
	r := &record{Version: recordVersion, Name: name, ID: identity, Configured: configured, CreatedAt: time.Now().UTC()}
	chunks, err := s.chunksOf(r)
	if err == nil {
		err = chunks.AddScope(ctx, r.scope(), "the workspace "+name)
	}
	if err != nil {
		return api.Workspace{}, err
	}
	return s.describe(r), s.save(r)
}

func (s *Store) describe(r *record) api.Workspace {
	head, _ := r.revision(api.Head)
	return api.Workspace{Name: r.Name, Head: r.Head, Revisions: len(r.Revisions), Resumable: s.resumable(head), CreatedAt: r.CreatedAt}
}

func (s *Store) resumable(rev revision) bool {
	return rev.Snapshot.Checkpoint != "" && s.HasCheckpoint(rev.Snapshot.Checkpoint)
}

// Get describes one workspace.
func (s *Store) Get(name string) (api.Workspace, error) {
	r, err := s.find(name)
	if err != nil {
		return api.Workspace{}, err
	}
	return s.describe(r), nil
}

func (s *Store) records() []*record {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.byName), func(a, b *record) int { return cmp.Compare(a.Name, b.Name) })
}

// List describes every workspace.
func (s *Store) List() []api.Workspace {
	list := []api.Workspace{}
	for _, r := range s.records() {
		list = append(list, s.describe(r))
	}
	return list
}

// UsesCheckpoint reports whether any revision is paired with this checkpoint.
func (s *Store) UsesCheckpoint(checkpoint string) bool {
	return slices.ContainsFunc(s.records(), func(r *record) bool {
		return slices.ContainsFunc(r.Revisions, func(rev revision) bool { return rev.Snapshot.Checkpoint == checkpoint })
	})
}
