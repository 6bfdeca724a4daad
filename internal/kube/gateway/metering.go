package gateway

import (
	"cmp"
	"context"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

// Metering implements service.Sandboxes. Each node counts its own shared memory once. Nodes that do not answer are left out.
func (g *Gateway) Metering(ctx context.Context) (api.Metering, error) {
	answers, _ := cluster.Gather(g.cluster.Fleet.Answering(), func(m *fleet.Member) (api.Metering, error) { return m.Metering(ctx) })
	sum := api.Metering{Sandboxes: []api.SandboxUsage{}}
	for _, one := range answers {
		sum.Sandboxes, sum.Total, sum.Spares = append(sum.Sandboxes, one.Sandboxes...), addUsage(sum.Total, one.Total), addUsage(sum.Spares, one.Spares)
		sum.CommittedMemoryBytes += one.CommittedMemoryBytes
		sum.BudgetMemoryBytes += one.BudgetMemoryBytes
	}
	slices.SortFunc(sum.Sandboxes, func(a, b api.SandboxUsage) int { return cmp.Compare(a.ID, b.ID) })
	return sum, nil
}

func addUsage(a, b api.Usage) api.Usage {
	return api.Usage{
		UniqueMemoryBytes: a.UniqueMemoryBytes + b.UniqueMemoryBytes, GuestMemoryBytes: a.GuestMemoryBytes + b.GuestMemoryBytes,
		SharedMemoryBytes: a.SharedMemoryBytes + b.SharedMemoryBytes, UniqueDiskBytes: a.UniqueDiskBytes + b.UniqueDiskBytes,
	}
}
