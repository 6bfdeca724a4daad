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
	return on(ctx, g, id, func(at located) (service.Guest, error) {
		return guest{at.Guest(at.vm.ID, len(at.vm.Secrets) > 0), g.cluster, at.Member}, nil
	})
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
