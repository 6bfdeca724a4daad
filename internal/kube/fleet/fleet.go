// Package fleet is the controller's live view of a cluster's nodes.
// It finds each node's forkd pod, stays connected to it, and keeps its latest report.
package fleet

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"
)

const (
	// IndexForkd names the cache index that finds forkd's pods by their node. ForkdNode computes its keys.
	IndexForkd = "forkd"
	// portName is the name of the forkd container's port for the controller's calls.
	portName = "rpc"
	// noForkdGrace is how long a node may have no running forkd, such as while an image is pulled, before the node counts as lost.
	noForkdGrace   = 10 * time.Minute
	refreshTimeout = 10 * time.Second
	// rewatchDelay is the wait before a failed Watch is tried again.
	rewatchDelay = 200 * time.Millisecond
)

// Fleet holds a Member for each node. It is safe for concurrent use.
type Fleet struct {
	life   context.Context
	cache  client.Reader
	secure func() *tls.Config
	log    *slog.Logger
	// namespace is the only namespace whose pods are trusted to be a forkd.
	namespace string

	connected chan struct{}

	mu        sync.Mutex
	members   map[string]*Member
	links     map[string]*link
	observers []func(before, now *Member)
}

// New returns a fleet whose connections end with ctx.
func New(ctx context.Context, cache client.Reader, namespace string, secure func() *tls.Config, log *slog.Logger) *Fleet {
	return &Fleet{
		life: ctx, cache: cache, namespace: namespace, secure: secure, log: log,
		connected: make(chan struct{}), members: map[string]*Member{}, links: map[string]*link{},
	}
}

// Observe calls observe for every current member, and then for each change.
// observe runs under the fleet's lock, so it must not block or call the fleet.
func (f *Fleet) Observe(observe func(before, now *Member)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.observers = append(f.observers, observe)
	for name, m := range f.members {
		observe(&Member{Name: name}, m)
	}
}

// Get returns the member for a node, and never nil. If no such node exists, the member is Lost.
func (f *Fleet) Get(ctx context.Context, name string) *Member {
	f.mu.Lock()
	m := f.members[name]
	f.mu.Unlock()
	if m == nil {
		// The node may exist, and just not have been reconciled yet.
		m = &Member{Name: name, unreachableCause: "the controller has just started"}
		m.Node, m.Pod, _ = f.find(ctx, name)
	}
	return m
}

// All returns the members, sorted by name.
func (f *Fleet) All() []*Member {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.SortedFunc(maps.Values(f.members), func(a, b *Member) int { return strings.Compare(a.Name, b.Name) })
}

// Answering returns the members that can be called, sorted by name.
func (f *Fleet) Answering() []*Member {
	return slices.DeleteFunc(f.All(), func(m *Member) bool { return !m.Answers() })
}

// Refresh asks a node for a new report, and returns the member that has it. If the node does not answer, Refresh returns m.
func (f *Fleet) Refresh(ctx context.Context, m *Member) *Member {
	ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
	defer cancel()
	if flush, err := m.Flush(ctx); err == nil {
		for now := f.Get(ctx, m.Name); now.Client == m.Client && now.flushed < flush && ctx.Err() == nil; now = f.Get(ctx, m.Name) {
			select {
			case <-now.outdated:
			case <-ctx.Done():
			}
		}
	}
	// Return a member that has a Client. If the node has stopped answering, the caller finds out from its next call.
	if now := f.Get(ctx, m.Name); now.Answers() {
		return now
	}
	return m
}

// update replaces a member with an edited copy, and tells the observers. edit runs under the fleet's lock.
func (f *Fleet) update(name string, edit func(*Member)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	before := f.members[name]
	if before == nil {
		before = &Member{Name: name}
	}
	now := *before
	now.Touched, now.outdated = nil, make(chan struct{})
	if before.outdated != nil {
		close(before.outdated)
	}
	edit(&now)
	f.members[name] = &now
	if now.Node == nil && now.Pod == nil {
		delete(f.members, name)
	}
	for _, observe := range f.observers {
		observe(before, &now)
	}
}
