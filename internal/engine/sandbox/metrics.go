package sandbox

import (
	"github.com/prometheus/client_golang/prometheus"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/pool"
	"mitos.run/mitos/internal/telemetry"
)

// metrics count the events that are not operations. Package telemetry counts the operations.
type metrics struct {
	warmClaims, coldClaims, children, lost prometheus.Counter
	pauses                                 prometheus.Histogram
}

func newMetrics(t *telemetry.Telemetry) metrics {
	t.Expect(telemetry.Claim, telemetry.Fork, telemetry.Pause, telemetry.Resume, telemetry.Checkpoint, telemetry.Rollback, telemetry.Commit)
	claims := t.NewCounterVec(prometheus.CounterOpts{Name: "pool_claims_total", Help: "Claims on a pool, by whether the pool had a spare."}, []string{"spare"})
	return metrics{
		warmClaims: claims.WithLabelValues("true"), coldClaims: claims.WithLabelValues("false"),
		children: t.NewCounter(prometheus.CounterOpts{Name: "fork_children_total", Help: "Sandboxes that forks have made."}),
		lost:     t.NewCounter(prometheus.CounterOpts{Name: "sandboxes_lost_total", Help: "Sandboxes whose VM ended without being asked to."}),
		pauses: t.NewHistogram(prometheus.HistogramOpts{
			Name: "fork_pause_seconds", Help: "How long a fork paused its parent's workload.", Buckets: prometheus.ExponentialBuckets(0.001, 2, 14),
		}),
	}
}

func (m metrics) countClaim(claim pool.Claim) {
	if claim.Spare != nil {
		m.warmClaims.Inc()
	} else if claim.Pool != "" {
		m.coldClaims.Inc()
	}
}

// exposeGauges has the gauges read at each scrape.
func (s *Service) exposeGauges() {
	s.options.Telemetry.Watch(s.readSandboxes)
	s.options.Telemetry.Watch(s.readPools)
	s.options.Telemetry.Watch(s.readMemory)
}

func (s *Service) readSandboxes(set telemetry.Set) {
	counts := map[api.Phase]float64{api.PhaseReady: 0, api.PhasePaused: 0, api.PhaseLost: 0}
	for _, sb := range s.registry.All() {
		counts[sb.Phase.InAPI()]++
	}
	for phase, count := range counts {
		set(telemetry.Gauge{Name: "sandboxes", Label: "phase", Help: "Sandboxes on this node."}, count, string(phase))
	}
	set(telemetry.Gauge{Name: "sandboxes_unrecovered", Help: "Sandboxes that the daemon has left alone, because it cannot read or adopt them."}, float64(len(s.Problems())))
}

func (s *Service) readPools(set telemetry.Set) {
	var ready, desired, failing int
	for _, status := range s.pools.List() {
		ready += status.Ready
		desired += status.Desired
		if status.Error != nil {
			failing++
		}
	}
	set(telemetry.Gauge{Name: "spares", Help: "Spares that all pools have."}, float64(ready))
	set(telemetry.Gauge{Name: "spares_desired", Help: "Spares that all pools should have."}, float64(desired))
	set(telemetry.Gauge{Name: "pools_failing", Help: "Pools whose last refill failed."}, float64(failing))
}

func (s *Service) readMemory(set telemetry.Set) {
	usage := s.ledger.Usage()
	var unique int64
	for _, bytes := range usage.Unique {
		unique += bytes
	}
	set(telemetry.Gauge{Name: "memory_unique_bytes", Help: "Memory that belongs to a single VM, summed over sandboxes and spares."}, float64(unique))
	set(telemetry.Gauge{Name: "memory_shared_bytes", Help: "Memory of snapshots, counted once however many VMs map it."}, float64(usage.Shared))
	set(telemetry.Gauge{Name: "memory_guest_bytes", Help: "The memory sizes of all guests together."}, float64(usage.GuestSizes))
	set(telemetry.Gauge{Name: "memory_committed_bytes", Help: "Memory that admission counts against the budget."}, float64(usage.Committed))
	set(telemetry.Gauge{Name: "memory_budget_bytes", Help: "The most memory that may be committed."}, float64(s.options.Capacity.MemoryBudget))
}
