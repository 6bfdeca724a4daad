// Package fleet finds the forkd of each node, and keeps what each reports.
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
	// IndexForkd is the index of forkd's pods by ForkdNode.
	IndexForkd = "forkd"
	portName   = "rpc"
	// vacancyGrace is how long a node may be without a running forkd, as while an image is pulled, before it counts as lost.
	vacancyGrace   = 10 * time.Minute
	refreshTimeout = 10 * time.Second
	rewatch        = 200 * time.Millisecond
)

// Fleet is safe for concurrent use.
type Fleet struct {
	life   context.Context
	cache  client.Reader
	secure func() *tls.Config
	log    *slog.Logger
	// namespace is the only one whose pods can be a forkd.
	namespace string

	gathered chan struct{}

	mu        sync.Mutex
	members   map[string]*Member
	links     map[string]*link
	observers []func(before, now *Member)
}

// New returns a fleet whose connections end with ctx.
func New(ctx context.Context, cache client.Reader, namespace string, secure func() *tls.Config, log *slog.Logger) *Fleet {
	return &Fleet{life: ctx, cache: cache, namespace: namespace, secure: secure, log: log, gathered: make(chan struct{}), members: map[string]*Member{}, links: map[string]*link{}}
}

// Observe tells observe of every member, and then of each change. It is called under the fleet's lock, so it must only take note.
func (f *Fleet) Observe(observe func(before, now *Member)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.observers = append(f.observers, observe)
	for name, m := range f.members {
		observe(&Member{Name: name}, m)
	}
}

// Get never returns nil. A node that does not exist is lost.
func (f *Fleet) Get(ctx context.Context, name string) *Member {
	f.mu.Lock()
	m := f.members[name]
	f.mu.Unlock()
	if m == nil {
		// It may be one that has not been reconciled yet.
		m = &Member{Name: name, silence: "the controller has just started"}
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

// Answering returns those that can be called.
func (f *Fleet) Answering() []*Member {
	return slices.DeleteFunc(f.All(), func(m *Member) bool { return !m.Answers() })
}

// Refresh returns a member with a report that is no older than the call.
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
	// Its caller goes on to call it, and learns that way if it has fallen silent.
	if now := f.Get(ctx, m.Name); now.Answers() {
		return now
	}
	return m
}

func (f *Fleet) update(name string, edit func(*Member)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	before := f.members[name]
	if before == nil {
		before = &Member{Name: name}
	}
	now := *before
	if now.Touched, now.outdated = nil, make(chan struct{}); before.outdated != nil {
		close(before.outdated)
	}
	edit(&now)
	if f.members[name] = &now; now.Node == nil && now.Pod == nil {
		delete(f.members, name)
	}
	for _, observe := range f.observers {
		observe(before, &now)
	}
}
