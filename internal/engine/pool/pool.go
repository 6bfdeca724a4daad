// Package pool keeps VMs ready ahead of need. A Set keeps pools of spares, which make a create a hand-over.
// VMMs keeps prestarted VMM processes, which make forks and cold creates quicker. Both give way to the work that callers wait for.
package pool

import (
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/telemetry/span"
)

const defaultCooldown = 30 * time.Second

// Warmth says what a node keeps ready without being asked.
type Warmth struct {
	// DefaultSpares is the size of the pool that each image and template gets.
	DefaultSpares int
	// SpareVMMs is the most prestarted VMMs that are kept.
	SpareVMMs int
	// IdleTimeout is how long after its last use a pool shrinks to its minimum. Zero means never.
	IdleTimeout time.Duration
}

func (w Warmth) defaultSize() api.PoolSize {
	return api.PoolSize{Autoscale: &api.Autoscale{MaxWarm: w.DefaultSpares, TargetSpare: w.DefaultSpares}}
}

func (w Warmth) isIdle(lastUse time.Time) bool {
	return w.IdleTimeout > 0 && time.Since(lastUse) >= w.IdleTimeout
}

// Definition is a pool as it was asked for.
type Definition struct {
	api.PoolRequest
	// HuskNamespace is the namespace of the pods that the spares run in. It is empty if they run under the daemon.
	HuskNamespace string `json:"berth,omitempty"`
	// Batch means nothing to the node. A cluster's controller changes it to have the spares replaced.
	Batch string `json:"batch,omitempty"`
}

// pool is the state of one pool. Its fields belong to the Set's lock.
type pool struct {
	Definition
	// stored is false for the pool that an image gets on its first use.
	stored bool
	spares []*spare
	// filling counts the spares that are being made.
	filling int
	// generation changes whenever the spares that are being made would be out of date.
	generation int
	// timer tends the pool when its next deadline comes.
	timer *time.Timer

	lastUse time.Time
	// shortSince is when the pool last came to have too few spares, and claimsWhileShort counts the claims since then.
	shortSince       time.Time
	claimsWhileShort int
	// surplusSince is when the pool last came to have too many spares.
	surplusSince time.Time

	// failure is why the latest refill failed. failures counts the failures in a row, and no refill starts before retryAt.
	failure  error
	failures int
	retryAt  time.Time
}

// spare is a VM that is restored and reseeded, and has no record or token yet.
type spare struct {
	machine machine.Machine
	// snapshotTime identifies the template's snapshot that the spare came from.
	snapshotTime time.Time
	exercised    bool
	// trace is the trace of the spare's start.
	trace span.Ref
	// claimed receives one value when the spare leaves its pool: true if a create has taken it, and false if it is to be destroyed.
	claimed chan bool
}

// scaling returns a pool's bounds. A pool of fixed size is one whose bounds are equal.
func (p *pool) scaling() (scale api.Autoscale, cooldown time.Duration) {
	if p.Autoscale == nil {
		return api.Autoscale{MinWarm: *p.Replicas, MaxWarm: *p.Replicas}, 0
	}
	if p.Autoscale.CooldownSeconds == nil {
		return *p.Autoscale, defaultCooldown
	}
	return *p.Autoscale, time.Duration(*p.Autoscale.CooldownSeconds) * time.Second
}

// isUnderLoad reports whether claims are coming faster than the pool refills when it gives way and exercises its spares.
func (p *pool) isUnderLoad() bool { return p.claimsWhileShort >= 2 }
