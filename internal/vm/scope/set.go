package scope

import (
	"context"
	"errors"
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
	// Node is the scope that is never shredded. Without encryption it is the only one.
	Node *Scope
	// Keys is nil without encryption.
	Keys *kms.Keyring
	// Disks may hold the writable disks of a node without encryption. It may be nil.
	Disks *diskstore.Store

	state home.Dir
	log   *slog.Logger
	// stopGuard ends guardRoom.
	stopGuard func()
	// naming has a turn for each template's name.
	naming keylock.Locks

	mu   sync.Mutex
	byID map[string]*Scope
}

// Encrypted reports whether scopes lie apart.
func (set *Set) Encrypted() bool { return set.Keys != nil }

// UniqueBytes returns how much disk space the removal of a folder of working files would free.
func (set *Set) UniqueBytes(dir string) int64 {
	_, unique := dirtree.Size(dir)
	return unique + set.Disks.UniqueBytes(dir)
}

// All returns the scopes, and holds none.
func (set *Set) All() []*Scope {
	set.mu.Lock()
	defer set.mu.Unlock()
	return slices.Collect(maps.Values(set.byID))
}

// Of returns the scope that a path lies in, or nil if that has been shredded.
func (set *Set) Of(path string) *Scope {
	if !set.Encrypted() {
		return set.Node
	}
	id, _, _ := strings.Cut(strings.TrimPrefix(path, mountsDir+"/"), "/")
	set.mu.Lock()
	defer set.mu.Unlock()
	return set.byID[id]
}

// Family holds the scope for a sandbox that comes from the snapshot in a folder. Unless that is a family's, it is a new one.
func (set *Set) Family(ctx context.Context, snapshot string) (*Scope, error) {
	if s := set.Of(snapshot); !set.Encrypted() || s == nil || s.is(familyKind) {
		return s, s.Hold()
	}
	return set.create(ctx, familyKind, "a family of sandboxes")
}

// Passing holds a scope that lasts only until it is released.
func (set *Set) Passing(ctx context.Context, purpose string) (*Scope, error) {
	if !set.Encrypted() {
		return set.Node, set.Node.Hold()
	}
	return set.create(ctx, passingKind, purpose)
}

// nameFile keeps a template's scope, and with it the build cache, while that has no template. Its time is the last build's.
func (s *Scope) nameFile() string { return filepath.Join(string(s.Dir), "name") }

// named needs the name's turn.
func (set *Set) named(name string) *Scope {
	for _, s := range set.All() {
		if s.is(templateKind) && s.name() == name {
			return s
		}
	}
	return nil
}

func (s *Scope) name() string {
	name, _ := os.ReadFile(s.nameFile())
	return string(name)
}

// Template holds the scope in which a template is built. It is the same for each build, until Forget.
func (set *Set) Template(ctx context.Context, name string) (*Scope, error) {
	if !set.Encrypted() {
		return set.Node, set.Node.Hold()
	}
	unlock, err := set.naming.Lock(ctx, name)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if s := set.named(name); s.Hold() == nil {
		_ = os.Chtimes(s.nameFile(), time.Time{}, time.Now()) // at worst its cache expires sooner
		return s, nil
	}
	s, err := set.create(ctx, templateKind, "the template "+name)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(os.WriteFile(s.nameFile(), []byte(name), 0o600), dirtree.SyncOne(s.nameFile())); err != nil {
		os.Remove(s.nameFile())
		s.Release()
		return nil, err
	}
	return s, nil
}

// Forget lets a template's scope be shredded, with its build cache, once nothing else uses it. It reports whether there was one.
func (set *Set) Forget(ctx context.Context, name string) (bool, error) {
	unlock, err := set.naming.Lock(ctx, name)
	if err != nil {
		return false, err
	}
	defer unlock()
	found := false
	// There are two if a key was mislaid for a while.
	for s := set.named(name); s != nil && err == nil; s = set.named(name) {
		found, err = true, errors.Join(os.Remove(s.nameFile()), dirtree.SyncOne(string(s.Dir)), s.Settle())
	}
	return found, err
}

// Expire forgets the names that have no template, and no build since a time. It settles every scope.
func (set *Set) Expire(ctx context.Context, before time.Time) (err error) {
	for _, s := range set.All() {
		if info, unnamed := os.Stat(s.nameFile()); unnamed == nil && s.is(templateKind) && info.ModTime().Before(before) && s.idle() {
			_, failure := set.Forget(ctx, s.name())
			err = errors.Join(err, failure)
		}
		err = errors.Join(err, s.Settle())
	}
	return err
}

func (s *Scope) idle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.holders == 0 && !hasEntries(s.Templates())
}
