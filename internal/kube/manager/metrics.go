package manager

import (
	"context"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/telemetry"
)

// exposeMetrics registers the cluster's gauges. Only the leader calls it, since a standby replica knows nothing about the nodes.
func (f *gatewayServer) exposeMetrics(ctx context.Context) {
	f.cluster.Telemetry.Expect(telemetry.Claim, telemetry.Fork)
	f.cluster.Telemetry.Watch(func(set telemetry.Set) {
		f.readNodes(set)
		f.readSandboxes(ctx, set)
		set(telemetry.Gauge{Name: "certificate_expiry_timestamp_seconds", Help: "When the controller's certificate expires."}, float64(f.keeper.Certificate().Leaf.NotAfter.Unix()))
	})
}

func (f *gatewayServer) readNodes(set telemetry.Set) {
	counts := map[string]float64{"answering": 0, "silent": 0, "lost": 0}
	for _, m := range f.cluster.Fleet.All() {
		switch {
		case m.Answers():
			counts["answering"]++
		case m.Pod == nil: // a node that is not meant for sandboxes
		case m.Lost():
			counts["lost"]++
		default:
			counts["silent"]++
		}
	}
	for state, count := range counts {
		set(telemetry.Gauge{Name: "nodes", Label: "state", Help: "Nodes that have a forkd."}, count, state)
	}
}

func (f *gatewayServer) readSandboxes(ctx context.Context, set telemetry.Set) {
	var objects v1alpha1.SandboxList
	if f.cluster.List(ctx, &objects, client.UnsafeDisableDeepCopy) != nil {
		return
	}
	counts := map[string]float64{v1alpha1.PhasePending: 0, string(api.PhaseReady): 0, string(api.PhasePaused): 0, string(api.PhaseLost): 0, v1alpha1.PhaseTerminated: 0}
	for _, s := range objects.Items {
		phase := cluster.StatusOf(&s).Phase
		if _, known := counts[phase]; !known {
			phase = v1alpha1.PhasePending
		}
		counts[phase]++
	}
	for phase, count := range counts {
		set(telemetry.Gauge{Name: "sandboxes", Label: "phase", Help: "Sandbox objects."}, count, phase)
	}
}
