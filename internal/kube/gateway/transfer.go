package gateway

import (
	"context"
	"fmt"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
)

// PushTemplate implements service.Templates. If the Ref is the template's own name, the template is copied to every node that may run it.
func (g *Gateway) PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error) {
	t, from, err := g.holderOf(ctx, name)
	switch {
	case err != nil:
		return api.Transfer{}, err
	case api.CheckQualifiedName(request.Ref) != nil:
		return from.PushTemplate(g.cluster.ActIn(ctx, t.Namespace), name, request)
	case request.Ref != t.Name && request.Ref != name:
		return api.Transfer{}, noStore()
	}
	sum := api.Transfer{Template: name}
	members, err := g.cluster.TemplateNodes(ctx, t)
	for _, m := range members {
		copied, err := g.cluster.CopyTemplate(ctx, t, m)
		sum.TotalBytes, sum.MovedBytes = max(sum.TotalBytes, copied.TotalBytes), sum.MovedBytes+copied.MovedBytes
		if err != nil {
			return sum, err
		}
	}
	sum.Ref = fmt.Sprintf("%d nodes", len(members))
	return sum, err
}

// PullTemplate implements service.Templates.
func (g *Gateway) PullTemplate(ctx context.Context, request api.PullRequest) (pulled api.Transfer, err error) {
	if api.CheckQualifiedName(request.Ref) == nil {
		return pulled, noStore()
	}
	err = g.replaceTemplate(ctx, request.Name, v1alpha1.SandboxTemplateSpec{}, func(t *v1alpha1.SandboxTemplate) error {
		m, err := g.cluster.Builder(ctx, t)
		if err != nil {
			return err
		}
		defer g.cluster.Fleet.Refresh(ctx, m)
		buildID := cluster.BuildIDOf(t)
		if pulled, err = m.Pull(g.cluster.ActIn(ctx, t.Namespace), request, buildID); err != nil {
			return err
		}
		described, err := m.GetTemplate(ctx, request.Name)
		t.Spec = cluster.ObjectTemplate(described.TemplateSpec)
		cluster.PinBuild(t, buildID)
		return err
	})
	return pulled, err
}

// UnpublishTemplate implements service.Templates.
func (*Gateway) UnpublishTemplate(context.Context, string) error { return noStore() }

func noStore() error {
	return api.Invalid("reference", "it names a template store, and a cluster stores templates only on its nodes",
		"Give an OCI reference. A push without a reference copies the template to every node.")
}
