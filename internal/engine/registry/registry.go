// Package registry is a node's list of sandboxes. It finds them by id and by name, keeps their records on disk in step with the list,
// and remembers which idempotent request made each of them. It allows only the changes of phase that package lifecycle lists.
package registry

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/keylock"
)

// Observer is told of every change to a sandbox, in order. Before is nil for a sandbox that has just been listed.
// An Observer must not update the sandbox that it is told of.
type Observer func(before, after *Sandbox)

// Registry is safe for concurrent use. It does no I/O while it holds the lock that all sandboxes share.
type Registry struct {
	records RecordStore
	observe Observer
	log     *slog.Logger
	// operations has a lock for each sandbox's id, and requests has a lock for each idempotency key.
	operations, requests keylock.Locks

	mu      sync.Mutex
	entries map[string]*entry
	// idsByName has the names of listed sandboxes, and reservedNames has the names of sandboxes that are being created.
	idsByName     map[string]string
	reservedNames map[string]bool
	// serving has the receipts of the idempotent requests that are under way.
	serving map[*Receipt]bool
}

type entry struct {
	// updating is held across one update, which includes writing the record. Readers do not take it.
	updating sync.Mutex
	current  atomic.Pointer[Sandbox]
}

// New returns an empty Registry.
func New(records RecordStore, observe Observer, log *slog.Logger) *Registry {
	return &Registry{
		records: records, observe: observe, log: log,
		entries: map[string]*entry{}, idsByName: map[string]string{}, reservedNames: map[string]bool{}, serving: map[*Receipt]bool{},
	}
}

// Add lists sandboxes whose records are stored already. They all appear at the same moment.
// A sandbox whose name is taken is listed without it. That happens when a name was reused while a sandbox's record could not be read.
func (r *Registry) Add(sandboxes ...*Sandbox) {
	added := make([]*entry, len(sandboxes))
	for i, s := range sandboxes {
		added[i] = &entry{}
		added[i].current.Store(s)
		added[i].updating.Lock()
	}
	r.mu.Lock()
	for i, s := range sandboxes {
		if r.idsByName[s.Name] != "" {
			s.Name = ""
		}
		r.entries[s.ID] = added[i]
		r.indexName(s)
	}
	r.mu.Unlock()
	for i, s := range sandboxes {
		r.observe(nil, s)
		added[i].updating.Unlock()
	}
}

// Find returns the sandbox with this id or name.
func (r *Registry) Find(idOrName string) (*Sandbox, error) {
	found := r.entry(idOrName)
	if found == nil {
		return nil, service.NoSandbox(idOrName)
	}
	return r.noticeLoss(found), nil
}

// All returns the sandboxes, oldest first.
func (r *Registry) All() []*Sandbox {
	r.mu.Lock()
	entries := slices.Collect(maps.Values(r.entries))
	r.mu.Unlock()
	all := make([]*Sandbox, len(entries))
	for i, listed := range entries {
		all[i] = r.noticeLoss(listed)
	}
	slices.SortFunc(all, func(a, b *Sandbox) int { return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID)) })
	return all
}

// Operate runs one operation on a sandbox, such as a pause or a commit, while no other operation runs on that sandbox.
// Two things do not wait for an operation to end: the loss of the sandbox's VM, and RemoveIf.
func (r *Registry) Operate(ctx context.Context, idOrName string, operation func(*Sandbox) error) error {
	s, err := r.Find(idOrName)
	if err != nil {
		return err
	}
	unlock, err := r.operations.Lock(ctx, s.ID)
	if err != nil {
		return err
	}
	defer unlock()
	if s, err = r.Find(s.ID); err != nil {
		return err
	}
	return operation(s)
}

// RemoveIf takes a sandbox off the list if it meets a condition, and returns the sandbox as it last was. Otherwise it returns nil.
// The caller then removes the sandbox's record and files.
func (r *Registry) RemoveIf(id string, condition func(*Sandbox) bool) (*Sandbox, error) {
	listed := r.entry(id)
	if listed == nil {
		return nil, service.NoSandbox(id)
	}
	listed.updating.Lock()
	defer listed.updating.Unlock()
	if r.entry(id) != listed {
		return nil, service.NoSandbox(id)
	}
	last := listed.current.Load()
	if !condition(last) {
		return nil, nil
	}
	r.mu.Lock()
	delete(r.entries, last.ID)
	r.unindexName(last)
	r.mu.Unlock()
	ended := *last
	ended.Phase = lifecycle.Ended
	r.observe(last, &ended)
	return last, nil
}

// Close empties the list without touching any record, and returns the sandboxes that it held.
func (r *Registry) Close() (held []*Sandbox) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, listed := range r.entries {
		held = append(held, listed.current.Load())
	}
	clear(r.entries)
	clear(r.idsByName)
	return held
}

func (r *Registry) entry(idOrName string) *entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	return cmp.Or(r.entries[idOrName], r.entries[r.idsByName[idOrName]])
}
