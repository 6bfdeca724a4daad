package cluster

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
)

// EnsureBuilt builds a template, unless a node already has the build that the object asks for.
func (c *Cluster) EnsureBuilt(ctx context.Context, t *v1alpha1.SandboxTemplate) error {
	built := func() bool { buildID, holders := c.Holders(t); return buildID == BuildIDOf(t) && holders != nil }
	if built() {
		return nil
	}
	return c.WithTemplate(ctx, client.ObjectKeyFromObject(t), func() error {
		if err := c.Get(ctx, client.ObjectKeyFromObject(t), t); err != nil || built() {
			return Explain(err)
		}
		for _, name := range t.Status.Nodes {
			// A node that has this build and is only restarting is worth waiting for.
			m := c.Fleet.Get(ctx, name)
			if t.Status.Edition == BuildIDOf(t) && !m.Answers() && !m.Lost() {
				return m.Err()
			}
		}
		if pinnedBuildID(t) != "" {
			return api.NewError(api.CodeNotFound, "no node has the template",
				"it cannot be rebuilt from its spec, because it was pulled or was built with arguments, labels or secrets that are not stored", "Pull or build the template again.")
		}
		_, err := c.Build(ctx, t, api.TemplateRequest{TemplateSpec: APITemplate(t.Spec)}, BuildIDOf(t))
		return err
	})
}

// Build builds a template on one node. The object t need not be stored yet. The caller must be inside WithTemplate.
func (c *Cluster) Build(ctx context.Context, t *v1alpha1.SandboxTemplate, request api.TemplateRequest, buildID string) (api.Template, error) {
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
	return m.Build(ctx, request, buildID, logins)
}

// Builder chooses the node for a template's build. It prefers, in this order, a node that has the uploaded build context, a node
// with KVM, and a node that has an earlier build and therefore its cache.
func (c *Cluster) Builder(ctx context.Context, t *v1alpha1.SandboxTemplate) (*fleet.Member, error) {
	members, err := c.TemplateNodes(ctx, t)
	if err != nil {
		return nil, err
	}
	hasContext := map[*fleet.Member]bool{}
	// A namespace's uploads all go to one node, so any one of them finds that node.
	for _, digest := range append(slices.Sorted(maps.Values(t.Spec.NamedContexts)), t.Spec.Context) {
		if digest != "" && !strings.HasPrefix(digest, api.ImageContextPrefix) {
			hasContext, _ = Gather(members, func(m *fleet.Member) (bool, error) { return m.HasContext(ctx, digest) })
			break
		}
	}
	// Ties are broken by the namespace, so that its builds and its uploads all go to the same node.
	return slices.MaxFunc(members, func(a, b *fleet.Member) int {
		return cmp.Or(prefer(hasContext[a], hasContext[b]), prefer(a.Hardware(), b.Hardware()),
			prefer(a.Report.Templates[NameOf(t)] != "", b.Report.Templates[NameOf(t)] != ""), compareByHash(t.Namespace, a, b))
	}), nil
}

// TemplateNodes returns the members that may run a template.
func (c *Cluster) TemplateNodes(ctx context.Context, t *v1alpha1.SandboxTemplate) ([]*fleet.Member, error) {
	return c.eligible(fleet.Requirements{Emulation: c.mayEmulate(ctx, t)})
}

// mayEmulate reports whether a template may run without KVM: its namespace or one of its pools must opt in.
// For a template without a name, any pool in the namespace counts.
func (c *Cluster) mayEmulate(ctx context.Context, t *v1alpha1.SandboxTemplate) bool {
	var pools v1alpha1.SandboxPoolList
	_ = c.List(ctx, &pools, client.InNamespace(t.Namespace)) // on failure, no pool opts in
	optsIn := func(p v1alpha1.SandboxPool) bool {
		return p.Spec.AllowEmulation && (t.Name == "" || TemplateKey(&p).Name == t.Name)
	}
	return t.Spec.Isolation != string(api.IsolationHardware) && (slices.ContainsFunc(pools.Items, optsIn) || c.Allows(ctx, t.Namespace, v1alpha1.LabelAllowEmulation))
}
