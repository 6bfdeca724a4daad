package gateway

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
)

// Guest implements service.Service.
func (g *Gateway) Guest(ctx context.Context, id string) (service.Guest, error) {
	return on(ctx, g, id, func(at located) (service.Guest, error) { return g.enter(ctx, at) })
}

// enter leaves a sandbox that is reported as paused to its node, which wakes or refuses it, and knows if the report is stale.
func (g *Gateway) enter(ctx context.Context, at located) (service.Guest, error) {
	inside := at.Guest(at.vm.ID, len(at.vm.Secrets) > 0)
	if at.vm.Phase == api.PhasePaused {
		if _, err := inside.Stat(ctx, "/"); err != nil {
			return nil, err
		}
	}
	return guest{inside, g.cluster, at.Member}, nil
}

// guest sees to the commit of a command that ends its sandbox.
type guest struct {
	service.Guest
	cluster *cluster.Cluster
	member  *fleet.Member
}

func (g guest) Run(ctx context.Context, request api.StreamRequest, emit func(api.Event) error) (api.Exit, error) {
	exit, err := g.Guest.Run(ctx, request, emit)
	if exit.Commit != nil {
		g.cluster.Settle(ctx, g.member, exit.Commit)
	}
	return exit, err
}
