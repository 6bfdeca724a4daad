package engine

import (
	"context"
	"fmt"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
)

// Capacity says how much a node admits.
type Capacity struct {
	// MaxSandboxes is unlimited if zero. Spares do not count.
	MaxSandboxes int `json:"max_sandboxes"`
	// MemoryBudget is the bytes that all VMs together may be committed.
	MemoryBudget int64 `json:"memory_budget"`
	// Overcommit divides a VM's size into the least that it is committed. One that uses more is committed that.
	Overcommit float64 `json:"overcommit"`
}

// reservation is room for VMs that do not run yet. Its fields belong to the engine's lock.
type reservation struct {
	engine *Engine
	// count is zero for a spare.
	count  int
	name   string
	memory int64
	// unshared says that each VM gets a whole copy of its snapshot at once, as when that holds secrets.
	unshared bool
	// checkpoints are those that its sandboxes will be able to roll back to.
	checkpoints []string
	// workspace is the one that they will be bound to.
	workspace string

	caller service.Caller
	// added and size are what it takes of the caller's quota: sandboxes, and bytes of them.
	added int
	size  int64
}

// reserve admits sandboxes by their number and name. Their memory follows, once their shape is known.
func (e *Engine) reserve(ctx context.Context, count int, name string) (*reservation, error) {
	return e.admit(&reservation{engine: e, count: count, name: name, caller: service.CallerOf(ctx), added: count})
}

// reserveAgain is for a sandbox that is listed, and is to run again. Its memory counts towards the key that made it.
func (e *Engine) reserveAgain(s *sandbox) (*reservation, error) {
	added := 0
	if s.lost() {
		added = 1
	}
	return e.admit(&reservation{engine: e, count: 1, caller: service.Caller{Key: s.Key, Quota: s.Quota}, added: added})
}

func (e *Engine) admit(r *reservation) (*reservation, error) {
	count, name := r.count, r.name
	if s, err := e.find(name); err == nil && s.lost() {
		e.end(s.ID, "its name was given to another")
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	taken, nameTaken := 0, e.lookup(name) != nil
	for other := range e.reservations {
		taken, nameTaken = taken+other.count, nameTaken || name != "" && other.name == name
	}
	for _, s := range e.sandboxes {
		if s.runs() {
			taken++
		}
	}
	if nameTaken {
		return nil, api.NewError(api.CodeConflict, fmt.Sprintf("cannot name a sandbox %q", name), "another has that name",
			"Choose another name, or terminate that sandbox.")
	}
	if e.MaxSandboxes > 0 && count > 0 && taken+count > e.MaxSandboxes {
		return nil, api.NewError(api.CodeNoCapacity, fmt.Sprintf("no room for %d more sandboxes", count),
			fmt.Sprintf("this node allows %d, and has %d", e.MaxSandboxes, taken), "Terminate some, or raise --max-sandboxes.")
	}
	if err := r.checkSandboxQuota(); err != nil {
		return nil, err
	}
	e.reservations[r] = true
	return r, nil
}

// settle gives up the reservation and lets place put the real thing in its stead, in one step.
func (r *reservation) settle(place func()) {
	r.engine.mu.Lock()
	defer r.engine.mu.Unlock()
	delete(r.engine.reservations, r)
	place()
}

func (r *reservation) release() {
	r.settle(func() {})
	r.engine.dropEphemeral(r.checkpoints)
}

// expect says what the sandboxes will come from.
func (r *reservation) expect(secrets secret.Set, checkpoints ...string) {
	r.engine.mu.Lock()
	defer r.engine.mu.Unlock()
	r.unshared, r.checkpoints = secrets.InGuest(), checkpoints
}

// use keeps a workspace from being removed.
func (r *reservation) use(workspace string) {
	r.engine.mu.Lock()
	defer r.engine.mu.Unlock()
	r.workspace = workspace
}
