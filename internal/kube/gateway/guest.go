package gateway

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
)

// Guest implements service.Guests.
func (g *Gateway) Guest(ctx context.Context, id string) (service.Guest, error) {
	return onNode(ctx, g, id, func(at located) (service.Guest, error) { return g.openGuest(ctx, at) })
}

// openGuest returns a sandbox's guest. If the last report says that the sandbox is paused, openGuest first makes a trial call.
// The node then wakes the sandbox or refuses the call. Only the node knows whether the report is stale.
func (g *Gateway) openGuest(ctx context.Context, at located) (service.Guest, error) {
	inside := at.Guest(at.vm.ID, len(at.vm.Secrets) > 0)
	if at.vm.Phase == api.PhasePaused {
		if _, err := inside.Stat(ctx, "/"); err != nil {
			return nil, err
		}
	}
	return guest{inside, g.cluster, at.Member}, nil
}

// guest wraps a node's guest. When a command ends its sandbox with a workspace commit, guest makes that commit known to the whole cluster.
type guest struct {
	service.Guest
	cluster *cluster.Cluster
	member  *fleet.Member
}

func (g guest) Run(ctx context.Context, request api.StreamRequest, emit func(api.Event) error) (api.Exit, error) {
	exit, err := g.Guest.Run(ctx, request, emit)
	if exit.Commit != nil {
		g.cluster.ReplicateCommit(ctx, g.member, exit.Commit)
	}
	return exit, err
}
