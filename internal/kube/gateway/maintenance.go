package gateway

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

// Check implements service.Maintenance.
func (g *Gateway) Check(ctx context.Context) (api.CheckResult, error) {
	answers, err := cluster.Gather(g.cluster.Fleet.Answering(), func(m *fleet.Member) (api.CheckResult, error) { return m.Check(ctx) })
	sum := api.CheckResult{Problems: []api.Problem{}}
	for m, one := range answers {
		sum.Templates, sum.Manifests, sum.Chunks = sum.Templates+one.Templates, sum.Manifests+one.Manifests, sum.Chunks+one.Chunks
		for _, problem := range one.Problems {
			problem.What += " on " + m.Name
			sum.Problems = append(sum.Problems, problem)
		}
	}
	return sum, err
}

// Collect implements service.Maintenance.
func (g *Gateway) Collect(ctx context.Context, request api.CollectRequest) (sum api.CollectResult, _ error) {
	answers, err := cluster.Gather(g.cluster.Fleet.Answering(), func(m *fleet.Member) (api.CollectResult, error) { return m.Collect(ctx, request) })
	for _, one := range answers {
		sum.Chunks, sum.FreedBytes = sum.Chunks+one.Chunks, sum.FreedBytes+one.FreedBytes
	}
	return sum, err
}
