// Package engine runs the sandboxes of one node. It implements service.Service.
package engine

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/util/keylock"
	"mitos.run/mitos/internal/workspace"
)

// Options configures an Engine.
type Options struct {
	// Its Home is a state folder that this process has claimed.
	template.Options
	// WorkspaceStore is the configured store's part for new workspaces, if there is one. Without encryption, that is all of it.
	WorkspaceStore *store.Store
	// SecretKey encrypts what is stored of secrets.
	SecretKey *secret.Key
	// Husks is nil, except on a node of a cluster.
	Husks     Husks
	Telemetry *telemetry.Telemetry
	Capacity
	Warmth
}

// Engine is safe for concurrent use.
type Engine struct {
	Options
	templates  *template.Store
	workspaces *workspace.Store
	// starting admits as many starts at once as the CPUs can serve.
	starting   chan struct{}
	keeper     keeper
	counters   counters
	background sync.WaitGroup
	// changes has a turn for each sandbox, and keys for each idempotency key.
	changes, keys keylock.Locks
	// families has the scope of each checkpoint, so that a lookup need not try them all.
	families sync.Map
	// fates says, for a time, why each sandbox was ended.
	fates sync.Map

	mu        sync.Mutex
	sandboxes map[string]*sandbox
	pools     map[string]*pool
	blanks    blanks
	// reservations are sandboxes and spares that are admitted and not yet running.
	reservations map[*reservation]bool
	shared       sharedMemory
}

var _ service.Service = (*Engine)(nil)

// Open adopts the VMs that an earlier engine left running, and removes whatever else it left.
func Open(options Options) (*Engine, error) {
	e := &Engine{
		Options: options, starting: make(chan struct{}, runtime.GOMAXPROCS(0)+1),
		sandboxes: map[string]*sandbox{}, pools: map[string]*pool{}, reservations: map[*reservation]bool{},
	}
	err := errors.Join(e.Chunks.Reclaim(context.Background()), e.findCheckpoints())
	if err != nil {
		return nil, err
	}
	if e.templates, err = template.Open(e.Options.Options); err != nil {
		return nil, err
	}
	e.workspaces, err = workspace.Open(workspace.Options{
		Home: e.Home, Scopes: e.Scopes, Log: e.Log, Own: e.Chunks, Configured: e.WorkspaceStore, Key: e.SecretKey, Upstream: e.upstream(), Follows: e.clustered(),
		HasCheckpoint: func(id string) bool { return len(e.remaining([]string{id})) > 0 },
	})
	if err != nil {
		return nil, err
	}
	e.exposeMetrics()
	e.keeper.init(func(err error) { e.Log.Error("cannot remove a spare", "error", err) })
	if err := errors.Join(e.loadPools(), e.recover()); err != nil {
		return nil, err
	}
	if err := e.Scopes.Expire(e.keeper.life, time.Time{}); err != nil {
		e.Log.Error("cannot shred a scope", "error", err)
	}
	go e.keep()
	e.background.Go(e.collectNowAndThen)
	return e, nil
}

// Close ends the spares. It lets go of every sandbox, and leaves it running for the next engine.
func (e *Engine) Close() {
	e.keeper.stop()
	e.background.Wait()
	e.dropWarmth()
	e.mu.Lock()
	all := e.sandboxes
	e.sandboxes = map[string]*sandbox{}
	e.mu.Unlock()
	for _, s := range all {
		if s.stopTimers(); !s.paused() {
			s.vm.Detach(context.Canceled)
		}
	}
}

// Get implements service.Service.
func (e *Engine) Get(_ context.Context, id string) (api.Sandbox, error) {
	s, err := e.find(id)
	if err != nil {
		return api.Sandbox{}, err
	}
	return s.describe(), nil
}

// List implements service.Service.
func (e *Engine) List(context.Context) ([]api.Sandbox, error) {
	list := []api.Sandbox{}
	for _, s := range e.all() {
		list = append(list, s.describe())
	}
	return list, nil
}

// all returns the sandboxes, oldest first.
func (e *Engine) all() []*sandbox {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.SortedFunc(maps.Values(e.sandboxes), func(a, b *sandbox) int {
		return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID))
	})
}

func (e *Engine) find(id string) (*sandbox, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if s := e.lookup(id); s != nil {
		return s, nil
	}
	return nil, service.NoSandbox(id)
}

// lookup needs the lock.
func (e *Engine) lookup(idOrName string) *sandbox {
	if s := e.sandboxes[idOrName]; s != nil || idOrName == "" {
		return s
	}
	for _, s := range e.sandboxes {
		if s.Name == idOrName {
			return s
		}
	}
	return nil
}

// running needs the lock.
func (e *Engine) running() (running []*sandbox) {
	for _, s := range e.sandboxes {
		if s.runs() {
			running = append(running, s)
		}
	}
	return running
}
