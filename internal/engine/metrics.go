package engine

import (
	"maps"
	"slices"
	"syscall"

	"github.com/prometheus/client_golang/prometheus"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry"
)

// counters are the events that are no operation.
type counters struct {
	warmClaims, coldClaims, children, lost prometheus.Counter
	pauses                                 prometheus.Histogram
}

func (e *Engine) exposeMetrics() {
	t := e.Telemetry
	t.Expect(telemetry.Claim, telemetry.Fork, telemetry.Pause, telemetry.Resume, telemetry.Checkpoint, telemetry.Rollback, telemetry.Commit, telemetry.Build)
	claims := t.NewCounterVec(prometheus.CounterOpts{Name: "pool_claims_total", Help: "Claims on a pool, by whether it had a spare."}, []string{"spare"})
	e.counters = counters{
		warmClaims: claims.WithLabelValues("true"), coldClaims: claims.WithLabelValues("false"),
		children: t.NewCounter(prometheus.CounterOpts{Name: "fork_children_total", Help: "Sandboxes that forks have made."}),
		lost:     t.NewCounter(prometheus.CounterOpts{Name: "sandboxes_lost_total", Help: "Sandboxes whose VM ended by itself."}),
		pauses: t.NewHistogram(prometheus.HistogramOpts{
			Name: "fork_pause_seconds", Help: "How long a fork kept its parent's workload still.", Buckets: prometheus.ExponentialBuckets(0.001, 2, 14),
		}),
	}
	upstream := e.upstream()
	t.NewCounterFunc(prometheus.CounterOpts{Name: "egress_denials_total", Help: "Lookups and connections that allowlists have denied."},
		func() float64 { return float64(upstream.Denied.Load()) })
	t.Watch(e.readNode)
	t.Watch(e.readSandboxes)
	t.Watch(e.readPools)
	t.Watch(e.readMemory)
}

func (e *Engine) readNode(set telemetry.Set) {
	platform := e.Host.Platform()
	set(telemetry.Gauge{Name: "isolation_info", Label: "isolation", Help: "Always 1."}, 1, string(platform.Isolation()))
	var disk syscall.Statfs_t
	if syscall.Statfs(string(e.Home), &disk) == nil {
		set(telemetry.Gauge{Name: "disk_size_bytes", Help: "Size of the filesystem that holds the state."}, float64(disk.Blocks)*float64(disk.Bsize))
		set(telemetry.Gauge{Name: "disk_free_bytes", Help: "What is left of it."}, float64(disk.Bavail)*float64(disk.Bsize))
	}
}

func (e *Engine) readSandboxes(set telemetry.Set) {
	counts := map[api.Phase]float64{api.PhaseReady: 0, api.PhasePaused: 0, api.PhaseLost: 0}
	for _, s := range e.all() {
		counts[s.phase()]++
	}
	for phase, count := range counts {
		set(telemetry.Gauge{Name: "sandboxes", Label: "phase", Help: "Sandboxes on this node."}, count, string(phase))
	}
}

func (e *Engine) readPools(set telemetry.Set) {
	var ready, desired, failing int
	e.mu.Lock()
	for _, p := range e.pools {
		state := e.describePool(p)
		if ready, desired = ready+state.Ready, desired+state.Desired; state.Error != nil {
			failing++
		}
	}
	e.mu.Unlock()
	set(telemetry.Gauge{Name: "spares", Help: "Spares that all pools have."}, float64(ready))
	set(telemetry.Gauge{Name: "spares_desired", Help: "Spares that they should have."}, float64(desired))
	set(telemetry.Gauge{Name: "pools_failing", Help: "Pools whose last refill failed."}, float64(failing))
}

func (e *Engine) readMemory(set telemetry.Set) {
	e.mu.Lock()
	each := e.uniqueMemories()
	committed := e.committedGiven(each)
	e.mu.Unlock()
	var unique, sizes int64
	for s, bytes := range each {
		unique, sizes = unique+bytes, sizes+s.Shape.MemoryBytes()
	}
	shared := e.shared.sum(slices.Collect(maps.Keys(each)), recentEnough, nil)
	set(telemetry.Gauge{Name: "memory_unique_bytes", Help: "Memory that single VMs own, spares too."}, float64(unique))
	set(telemetry.Gauge{Name: "memory_shared_bytes", Help: "Memory of snapshots, counted once however many VMs map it."}, float64(shared))
	set(telemetry.Gauge{Name: "memory_guest_bytes", Help: "The sizes of all guests together."}, float64(sizes))
	set(telemetry.Gauge{Name: "memory_committed_bytes", Help: "What admission counts against the budget."}, float64(committed))
	set(telemetry.Gauge{Name: "memory_budget_bytes", Help: "That budget."}, float64(e.MemoryBudget))
}
