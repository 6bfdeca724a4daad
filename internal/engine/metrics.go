package engine

import (
	"syscall"

	"github.com/prometheus/client_golang/prometheus"

	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/telemetry"
)

// exposeNodeMetrics registers the metrics about the node itself. Package sandbox has the metrics about sandboxes, pools and memory.
func exposeNodeMetrics(options Options, upstream *egress.Upstream) {
	t := options.Telemetry
	t.Expect(telemetry.Build)
	t.NewCounterFunc(prometheus.CounterOpts{Name: "egress_denials_total", Help: "Lookups and connections that allowlists have denied."},
		func() float64 { return float64(upstream.Denied.Load()) })
	t.Watch(func(set telemetry.Set) {
		isolation := string(options.Host.Platform().Isolation())
		set(telemetry.Gauge{Name: "isolation_info", Label: "isolation", Help: "Always 1. The label says how this node isolates its guests."}, 1, isolation)
		var disk syscall.Statfs_t
		if syscall.Statfs(string(options.Home), &disk) == nil {
			set(telemetry.Gauge{Name: "disk_size_bytes", Help: "Size of the filesystem that holds the state folder."}, float64(disk.Blocks)*float64(disk.Bsize))
			set(telemetry.Gauge{Name: "disk_free_bytes", Help: "Free space on the filesystem that holds the state folder."}, float64(disk.Bavail)*float64(disk.Bsize))
		}
	})
}
