package cluster

import (
	"cmp"
	"context"
	"slices"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
)

// EnsureBuilt builds a template, unless a node has the edition that it asks for.
func (c *Cluster) EnsureBuilt(ctx context.Context, t *v1alpha1.SandboxTemplate) error {
	built := func() bool { edition, holders := c.Holders(t); return edition == EditionOf(t) && holders != nil }
	if built() {
		return nil
	}
	return c.WithTemplate(ctx, client.ObjectKeyFromObject(t), func() error {
		if err := c.Get(ctx, client.ObjectKeyFromObject(t), t); err != nil || built() {
			return Explain(err)
		}
		for _, name := range t.Status.Nodes {
			if m := c.Fleet.Get(ctx, name); t.Status.Edition == EditionOf(t) && !m.Answers() && !m.Lost() {
				return m.Err()
			}
		}
		if sealedAs(t) != "" {
			return api.NewError(api.CodeNotFound, "no node has the template", "it was pulled, or built with arguments that are not kept", "Pull or build it again.")
		}
		_, err := c.Build(ctx, t, api.TemplateRequest{TemplateSpec: APITemplate(t.Spec)}, EditionOf(t))
		return err
	})
}

// Build runs a request on one node, for an object that need not be stored yet. It needs WithTemplate.
func (c *Cluster) Build(ctx context.Context, t *v1alpha1.SandboxTemplate, request api.TemplateRequest, edition string) (api.Template, error) {
	ctx, request.Name = c.ActIn(ctx, t.Namespace), NameOf(t)
	logins, err := c.loginsOf(ctx, t)
	if err != nil {
		return api.Template{}, err
	}
	m, err := c.Builder(ctx, t)
	if err == nil {
		err = c.copyBases(ctx, t, m)
	}
	if err != nil {
		return api.Template{}, err
	}
	defer c.Fleet.Refresh(ctx, m)
	return m.Build(ctx, request, edition, logins)
}

// Builder returns the node for a template's build: one with its context, with KVM, and with its cache, in that order.
func (c *Cluster) Builder(ctx context.Context, t *v1alpha1.SandboxTemplate) (*fleet.Member, error) {
	members, err := c.TemplateNodes(ctx, t)
	if err != nil {
		return nil, err
	}
	hasContext := map[*fleet.Member]bool{}
	if t.Spec.Context != "" {
		hasContext, _ = Gather(members, func(m *fleet.Member) (bool, error) { return m.HasContext(ctx, t.Spec.Context) })
	}
	// Otherwise a namespace keeps to one node, where its uploads go too.
	return slices.MaxFunc(members, func(a, b *fleet.Member) int {
		return cmp.Or(prefer(hasContext[a], hasContext[b]), prefer(a.Hardware(), b.Hardware()),
			prefer(a.Holds.Templates[NameOf(t)] != "", b.Holds.Templates[NameOf(t)] != ""), byLot(t.Namespace, a, b))
	}), nil
}

// TemplateNodes returns the members that may run a template.
func (c *Cluster) TemplateNodes(ctx context.Context, t *v1alpha1.SandboxTemplate) ([]*fleet.Member, error) {
	return c.eligible(fleet.Terms{Emulation: c.mayEmulate(ctx, t)})
}

// mayEmulate reports whether a template's namespace opts in, or a pool of it does. One without a name stands for any of the namespace.
func (c *Cluster) mayEmulate(ctx context.Context, t *v1alpha1.SandboxTemplate) bool {
	var pools v1alpha1.SandboxPoolList
	_ = c.List(ctx, &pools, client.InNamespace(t.Namespace)) // none then opts in
	optsIn := func(p v1alpha1.SandboxPool) bool {
		return p.Spec.AllowEmulation && (t.Name == "" || TemplateKey(&p).Name == t.Name)
	}
	return t.Spec.Isolation != string(api.IsolationHardware) && (slices.ContainsFunc(pools.Items, optsIn) || c.Allows(ctx, t.Namespace, v1alpha1.LabelAllowEmulation))
}
