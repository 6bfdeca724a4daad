package pool

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/util/tasks"
)

// Options configures a Set.
type Options struct {
	Warmth
	// Dir holds the pools' definitions.
	Dir string
	// Parallel is the most spares that all pools together make at once.
	Parallel  int
	Templates machine.Templates
	Restorer  *machine.Restorer
	Ledger    *admission.Ledger
	Traffic   *Traffic
	Telemetry *telemetry.Telemetry
	Log       *slog.Logger
}

// Set holds a node's pools. It is safe for concurrent use, and does no I/O while it holds the lock that creates take.
type Set struct {
	options Options
	tasks   *tasks.Group
	// refillSlots has room for Options.Parallel spares that are being made.
	refillSlots chan struct{}
	// defining is held across each change to the stored definitions.
	defining sync.Mutex

	mu    sync.Mutex
	pools map[string]*pool
	// users maps each pool's name to the ids of the running sandboxes that came from the pool.
	users map[string]map[string]bool
}

// Open reads the stored pools. They begin to fill when Start is called.
func Open(options Options) (*Set, error) {
	s := &Set{
		options: options, tasks: tasks.NewGroup(), refillSlots: make(chan struct{}, options.Parallel),
		pools: map[string]*pool{}, users: map[string]map[string]bool{},
	}
	return s, s.load()
}

// Start begins to fill the stored pools.
func (s *Set) Start() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.pools {
		s.tend(p)
	}
}

// Close destroys every spare, and waits for that.
func (s *Set) Close() { s.tasks.Stop() }

// Claim is what a create gets from the pools.
type Claim struct {
	// Pool is the name of the pool that serves the create, or empty if no pool does.
	Pool string
	// Spare is nil if the pool had no spare. Otherwise the caller owns the VM, which the ledger still tracks and the pool counts as in use.
	// A caller that does not make it a sandbox must destroy it, and call Abandon.
	Spare machine.Machine
	// Trace is the trace of the spare's start.
	Trace span.Ref
}

// Claim takes a spare for a create. It serves only spares of the template's present snapshot. An image that has no pool yet gets a pool.
func (s *Set) Claim(source api.PoolRequest, template machine.Template, huskNamespace string) Claim {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.pools[source.Name]
	if p == nil && source.Name != "" && source.Image != "" && source.PoolSize == (api.PoolSize{}) && s.options.DefaultSpares > 0 {
		p = &pool{Definition: Definition{PoolRequest: source}}
		p.PoolSize = s.options.defaultSize()
		s.pools[p.Name] = p
	}
	if p == nil || p.Template != source.Template || p.Image != source.Image || p.Resources != source.Resources || p.HuskNamespace != huskNamespace {
		return Claim{}
	}
	defer s.tend(p)
	p.lastUse, p.retryAt = time.Now(), time.Time{}
	p.claimsWhileShort++
	s.drop(p, func(old *spare) bool {
		return machine.HasExited(old.machine) || !old.snapshotTime.Equal(template.Snapshot.CreatedAt)
	})
	for i, taken := range p.spares {
		if id := machine.ID(taken.machine); s.options.Ledger.ClaimSpare(id) {
			p.spares = slices.Delete(p.spares, i, i+1)
			taken.claimed <- true
			s.setInUse(p.Name, id, true)
			return Claim{Pool: p.Name, Spare: taken.machine, Trace: taken.trace}
		}
	}
	return Claim{Pool: p.Name}
}

// Abandon stops counting a claimed spare that did not become a sandbox.
func (s *Set) Abandon(claim Claim) {
	if claim.Spare != nil {
		s.options.Ledger.Forget(machine.ID(claim.Spare))
		s.SetInUse(claim.Pool, machine.ID(claim.Spare), false)
	}
}

// SetInUse says whether a sandbox that came from a pool is running. An autoscaled pool keeps more spares while more of its sandboxes run.
func (s *Set) SetInUse(poolName, sandboxID string, inUse bool) {
	if poolName == "" {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setInUse(poolName, sandboxID, inUse)
	if p := s.pools[poolName]; p != nil {
		p.lastUse = time.Now()
		s.tend(p)
	}
}

// setInUse needs the lock.
func (s *Set) setInUse(poolName, sandboxID string, inUse bool) {
	if inUse {
		if s.users[poolName] == nil {
			s.users[poolName] = map[string]bool{}
		}
		s.users[poolName][sandboxID] = true
		return
	}
	delete(s.users[poolName], sandboxID)
	if len(s.users[poolName]) == 0 {
		delete(s.users, poolName)
	}
}

// EvictionOrder implements admission.Spares. The spares of the pool that was used longest ago come first.
func (s *Set) EvictionOrder() (ids []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	byLastUse := func(a, b *pool) int { return s.lastUse(a).Compare(s.lastUse(b)) }
	for _, p := range slices.SortedFunc(maps.Values(s.pools), byLastUse) {
		for _, spare := range slices.Backward(p.spares) {
			ids = append(ids, machine.ID(spare.machine))
		}
	}
	return ids
}

// Evict implements admission.Spares.
func (s *Set) Evict(ids []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.pools {
		s.drop(p, func(spare *spare) bool { return slices.Contains(ids, machine.ID(spare.machine)) })
		s.tend(p)
	}
}

// Spares returns the VMs of all spares.
func (s *Set) Spares() (all []machine.Machine) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.pools {
		for _, spare := range p.spares {
			all = append(all, spare.machine)
		}
	}
	return all
}

// Status is a pool as it was asked for, and as it is now.
type Status struct {
	api.Pool
	HuskNamespace, Batch string
}

// Get describes one pool.
func (s *Set) Get(name string) (api.Pool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pools[name] == nil {
		return api.Pool{}, noPool(name)
	}
	return s.describe(s.pools[name]), nil
}

// List describes every pool, by name.
func (s *Set) List() (list []Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.pools)) {
		p := s.pools[name]
		list = append(list, Status{s.describe(p), p.HuskNamespace, p.Batch})
	}
	return list
}

// describe needs the lock.
func (s *Set) describe(p *pool) api.Pool {
	described := api.Pool{PoolRequest: p.PoolRequest, InUse: len(s.users[p.Name]), Ready: len(p.spares), Desired: s.desired(p)}
	if p.failure != nil {
		described.Error = api.AsError(p.failure)
	}
	return described
}

// desired returns how many spares a pool should have now. It needs the lock.
func (s *Set) desired(p *pool) int {
	scale, _ := p.scaling()
	if s.options.isIdle(s.lastUse(p)) {
		return scale.MinWarm
	}
	return min(max(len(s.users[p.Name])+scale.TargetSpare, scale.MinWarm), scale.MaxWarm)
}

// lastUse counts a pool as in use for as long as any of its sandboxes runs. It needs the lock.
func (s *Set) lastUse(p *pool) time.Time {
	if len(s.users[p.Name]) > 0 {
		return time.Now()
	}
	return p.lastUse
}

func noPool(name string) error {
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no pool %.80q", name), "this server has no pool of that name",
		"List the pools with `mitos pool ls`, or make the pool with `mitos pool create`.")
}
