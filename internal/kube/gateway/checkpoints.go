package gateway

import (
	"cmp"
	"context"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

// Checkpoint implements service.Checkpoints. A checkpoint has no Kubernetes object.
// It is stored on its sandbox's node, and on any node that has fetched it.
func (g *Gateway) Checkpoint(ctx context.Context, id string, request api.CheckpointRequest) (api.Checkpoint, error) {
	return onNode(ctx, g, id, func(at located) (api.Checkpoint, error) { return at.Checkpoint(ctx, at.vm.ID, request) })
}

// ListCheckpoints implements service.Checkpoints.
func (g *Gateway) ListCheckpoints(ctx context.Context, id string) ([]api.Checkpoint, error) {
	if id != "" {
		return onNode(ctx, g, id, func(at located) ([]api.Checkpoint, error) { return at.ListCheckpoints(ctx, at.vm.ID) })
	}
	answers, err := cluster.Gather(g.cluster.Fleet.Answering(), func(m *fleet.Member) ([]api.Checkpoint, error) { return m.ListCheckpoints(ctx, "") })
	all := []api.Checkpoint{}
	for _, some := range answers {
		all = append(all, some...)
	}
	slices.SortFunc(all, func(a, b api.Checkpoint) int {
		return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID))
	})
	return slices.CompactFunc(all, func(a, b api.Checkpoint) bool { return a.ID == b.ID }), err
}

// GetCheckpoint implements service.Checkpoints.
func (g *Gateway) GetCheckpoint(ctx context.Context, checkpoint string) (api.Checkpoint, error) {
	found, _, err := g.cluster.FindCheckpoint(ctx, checkpoint)
	return found, err
}

// RemoveCheckpoint implements service.Checkpoints.
func (g *Gateway) RemoveCheckpoint(ctx context.Context, checkpoint string) error {
	_, holders, err := g.cluster.FindCheckpoint(ctx, checkpoint)
	if err == nil {
		_, err = cluster.Gather(holders, func(m *fleet.Member) (struct{}, error) { return struct{}{}, m.RemoveCheckpoint(ctx, checkpoint) })
	}
	return err
}
