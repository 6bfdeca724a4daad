package scope

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/keylock"
	"mitos.run/mitos/internal/vmm/diskstore"
)

// Set holds a node's scopes, and is safe for concurrent use.
type Set struct {
	// Node is the scope that is never shredded. Without encryption it is the only scope.
	Node *Scope
	// Keys is nil without encryption.
	Keys *kms.Keyring
	// Disks may hold the writable disks of a node without encryption. It may be nil.
	Disks *diskstore.Store

	state home.Dir
	log   *slog.Logger
	// stopGuard ends guardRoom, and waits for it.
	stopGuard func()
	// naming has a lock for each template's name.
	naming keylock.Locks

	mu   sync.Mutex
	byID map[string]*Scope
}

// Encrypted reports whether each scope is an encrypted container of its own.
func (set *Set) Encrypted() bool { return set.Keys != nil }

// UniqueBytes returns how much disk space the removal of a folder of working files would free.
func (set *Set) UniqueBytes(dir string) int64 {
	_, unique := dirtree.Size(dir)
	return unique + set.Disks.UniqueBytes(dir)
}

// All returns the scopes, without holding them.
func (set *Set) All() []*Scope {
	set.mu.Lock()
	defer set.mu.Unlock()
	return slices.Collect(maps.Values(set.byID))
}

// Of returns the scope that a path lies in, or nil if the scope has been shredded.
func (set *Set) Of(path string) *Scope {
	if !set.Encrypted() {
		return set.Node
	}
	id, _, _ := strings.Cut(strings.TrimPrefix(path, mountsDir+"/"), "/")
	set.mu.Lock()
	defer set.mu.Unlock()
	return set.byID[id]
}

// Family holds and returns the scope for a sandbox that is restored from the snapshot in a folder.
// A snapshot that belongs to a family gives that family's scope. Any other snapshot starts a new family.
func (set *Set) Family(ctx context.Context, snapshot string) (*Scope, error) {
	if s := set.Of(snapshot); !set.Encrypted() || s == nil || s.is(familyKind) {
		return s, s.Hold()
	}
	return set.create(ctx, familyKind, "a family of sandboxes")
}

// Temporary holds and returns a temporary scope, which lasts only until it is released.
func (set *Set) Temporary(ctx context.Context, purpose string) (*Scope, error) {
	if !set.Encrypted() {
		return set.Node, set.Node.Hold()
	}
	return set.create(ctx, temporaryKind, purpose)
}

// nameFile holds the template's name. It keeps the scope and its build cache alive while the scope has no template.
// Its modification time is the time of the last build.
func (s *Scope) nameFile() string { return filepath.Join(string(s.Dir), "name") }

// named returns a template's scope, or nil if it has none. The caller must hold the name's lock.
func (set *Set) named(name string) (_ *Scope, unread error) {
	for _, s := range set.All() {
		if !s.is(templateKind) {
			continue
		}
		found, err := os.ReadFile(s.nameFile())
		if err == nil && string(found) == name {
			return s, nil
		}
		// A container that has stopped working must not block every other template until the next restart.
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !hasStopped(err) {
			unread = err
		}
	}
	return nil, unread
}

func (s *Scope) writeName(name string) error {
	if err := os.WriteFile(s.nameFile(), []byte(name), 0o600); err != nil {
		return err
	}
	return dirtree.SyncOne(s.nameFile())
}

func (s *Scope) removeName() error {
	if err := os.Remove(s.nameFile()); err != nil {
		return err
	}
	return errors.Join(dirtree.SyncOne(string(s.Dir)), s.Tidy())
}

// Template holds and returns the scope in which a template is built. Each build gets the same scope, until Forget.
func (set *Set) Template(ctx context.Context, name string) (*Scope, error) {
	if !set.Encrypted() {
		return set.Node, set.Node.Hold()
	}
	unlock, err := set.naming.Lock(ctx, name)
	if err != nil {
		return nil, err
	}
	defer unlock()
	s, err := set.named(name)
	if err != nil {
		return nil, err
	}
	if s.Hold() == nil {
		_ = os.Chtimes(s.nameFile(), time.Time{}, time.Now()) // at worst its cache expires sooner
		return s, nil
	}
	s, err = set.create(ctx, templateKind, "the template "+name)
	if err != nil {
		return nil, err
	}
	if err := s.writeName(name); err != nil {
		os.Remove(s.nameFile())
		s.Release()
		return nil, err
	}
	return s, nil
}

// Forget lets a template's scope be shredded, with its build cache, once nothing else uses it. It reports whether the name had a scope.
func (set *Set) Forget(ctx context.Context, name string) (bool, error) {
	unlock, err := set.naming.Lock(ctx, name)
	if err != nil {
		return false, err
	}
	defer unlock()
	// A name has a second scope if the key of its first scope was missing for a while.
	for found := false; ; found = true {
		s, err := set.named(name)
		if s == nil {
			return found, err
		}
		if err := s.removeName(); err != nil {
			return true, err
		}
	}
}

// Expire forgets each name that has no template and was last built before the given time. It also settles every scope.
func (set *Set) Expire(ctx context.Context, before time.Time) (err error) {
	for _, s := range set.All() {
		if info, unnamed := os.Stat(s.nameFile()); unnamed == nil && s.is(templateKind) && info.ModTime().Before(before) && s.idle() {
			name, failure := os.ReadFile(s.nameFile())
			if failure == nil {
				_, failure = set.Forget(ctx, string(name))
			}
			err = errors.Join(err, failure)
		}
		err = errors.Join(err, s.Tidy())
	}
	return err
}

func (s *Scope) idle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.holders == 0 && !hasEntries(s.Templates())
}
