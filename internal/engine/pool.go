package engine

import (
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/vm/snapshot"
)

const defaultCooldown = 30 * time.Second

// Warmth says what a node keeps ready without being asked.
type Warmth struct {
	// DefaultSpares is the size of the pool that an image or a template gets.
	DefaultSpares int
	// SpareVMMs is the most VMM processes that are kept started ahead.
	SpareVMMs int
	// IdleTimeout is how long after its last use a pool shrinks to its minimum. Zero means never.
	IdleTimeout time.Duration
}

func (w Warmth) defaultSize() api.PoolSize {
	return api.PoolSize{Autoscale: &api.Autoscale{MaxWarm: w.DefaultSpares, TargetSpare: w.DefaultSpares}}
}

func (w Warmth) idleSince(lastUse time.Time) bool {
	return w.IdleTimeout > 0 && time.Since(lastUse) > w.IdleTimeout
}

// pool holds spares: VMs that are restored, reseeded and exercised, and have no record or token yet.
// Its fields belong to the engine's lock.
type pool struct {
	api.PoolRequest
	// stored is false for the pool that an image got on its first use.
	stored bool
	// berth and batch are as PutPool has set them.
	berth, batch string
	spares       []*sandbox
	// generation changes when spares that are still being made would be out of date.
	generation int

	lastUse      time.Time
	surplusSince time.Time
	failure      error
	failures     int
	retryAt      time.Time
}

// scaling sees a fixed pool as one whose bounds meet.
func (p *pool) scaling() (scale api.Autoscale, cooldown time.Duration) {
	if p.Autoscale == nil {
		return api.Autoscale{MinWarm: *p.Replicas, MaxWarm: *p.Replicas}, 0
	}
	if p.Autoscale.CooldownSeconds == nil {
		return *p.Autoscale, defaultCooldown
	}
	return *p.Autoscale, time.Duration(*p.Autoscale.CooldownSeconds) * time.Second
}

// describePool needs the lock.
func (e *Engine) describePool(p *pool) api.Pool {
	described := api.Pool{PoolRequest: p.PoolRequest}
	for _, s := range e.running() {
		if s.Pool == p.Name {
			described.InUse++
		}
	}
	for _, s := range p.spares {
		if !s.lost() {
			described.Ready++
		}
	}
	scale, _ := p.scaling()
	described.Desired = min(max(described.InUse+scale.TargetSpare, scale.MinWarm), scale.MaxWarm)
	if described.InUse == 0 && e.idleSince(p.lastUse) {
		described.Desired = scale.MinWarm
	}
	if p.failure != nil {
		described.Error = api.AsError(p.failure)
	}
	return described
}

// takeSpare returns the pool that serves a source, if any, and one of its spares if that has one from this snapshot.
// An image that has no pool gets one.
func (e *Engine) takeSpare(source api.PoolRequest, current *snapshot.Snapshot, berth string) (name string, spare *sandbox) {
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.pools[source.Name]
	if p == nil && source.Name != "" && source.Image != "" && source.PoolSize == (api.PoolSize{}) && e.DefaultSpares > 0 {
		p = &pool{PoolRequest: source}
		p.PoolSize = e.defaultSize()
		e.pools[p.Name] = p
	}
	if p == nil || p.Template != source.Template || p.Image != source.Image || p.Resources != source.Resources || p.berth != berth {
		return "", nil
	}
	p.lastUse, p.retryAt = time.Now(), time.Time{}
	e.dropSpares(p, func(s *sandbox) bool { return s.lost() || !s.origin.Equal(current.CreatedAt) })
	if len(p.spares) > 0 {
		spare, p.spares = p.spares[0], p.spares[1:]
		e.counters.warmClaims.Inc()
	} else {
		e.counters.coldClaims.Inc()
	}
	return p.Name, spare
}

// dropSpares needs the lock. The spares end in the background.
func (e *Engine) dropSpares(p *pool, unwanted func(*sandbox) bool) {
	p.spares = slices.DeleteFunc(p.spares, func(s *sandbox) bool {
		if !unwanted(s) {
			return false
		}
		e.keeper.discard(func() error { return s.destroy(service.SandboxGone(s.ID, "it was a spare")) })
		return true
	})
}

// emptyPool needs the lock.
func (e *Engine) emptyPool(p *pool) {
	e.dropSpares(p, func(*sandbox) bool { return true })
	p.generation, p.failure, p.failures, p.retryAt = p.generation+1, nil, 0, time.Time{}
	e.keeper.wake()
}

// spares needs the lock.
func (e *Engine) spares() (all []*sandbox) {
	for _, p := range e.pools {
		all = append(all, p.spares...)
	}
	return all
}

// evictSpare drops a spare of the pool that was used longest ago, and reports whether there was one.
func (e *Engine) evictSpare() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	var coldest *pool
	for _, p := range e.pools {
		if len(p.spares) > 0 && (coldest == nil || p.lastUse.Before(coldest.lastUse)) {
			coldest = p
		}
	}
	if coldest != nil {
		e.shrink(coldest, len(coldest.spares)-1)
	}
	return coldest != nil
}

// shrink needs the lock.
func (e *Engine) shrink(p *pool, size int) {
	kept := 0
	e.dropSpares(p, func(*sandbox) bool { kept++; return kept > size })
}
