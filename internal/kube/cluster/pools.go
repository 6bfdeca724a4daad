package cluster

import (
	"context"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
)

// FindPool reads a SandboxPool.
func (c *Cluster) FindPool(ctx context.Context, key client.ObjectKey) (*v1alpha1.SandboxPool, error) {
	p := &v1alpha1.SandboxPool{}
	return p, c.Find(ctx, key, p, "pool", "mitos pool ls")
}

// PoolNodes returns the members that may run a pool's VMs. If there is none, the error says why.
func (c *Cluster) PoolNodes(p *v1alpha1.SandboxPool, t *v1alpha1.SandboxTemplate) ([]*fleet.Member, error) {
	return c.eligible(requirementsOf(p, t))
}

func requirementsOf(p *v1alpha1.SandboxPool, t *v1alpha1.SandboxTemplate) fleet.Requirements {
	return fleet.Requirements{Emulation: p.Spec.AllowEmulation && t.Spec.Isolation != string(api.IsolationHardware), Selector: p.Spec.NodeSelector}
}

func inHusks(p *v1alpha1.SandboxPool) bool { return p.Spec.Mode != v1alpha1.ModeDirect }

// asPool returns a context whose VMs start in the pool's namespace and in its mode: in husks, or directly under forkd.
func asPool(ctx context.Context, p *v1alpha1.SandboxPool) context.Context {
	caller := service.CallerOf(ctx)
	caller.Org, caller.InHusks = p.Namespace, inHusks(p)
	return service.As(ctx, caller)
}

// Share returns how many of a pool's spares a member has been asked to keep.
func Share(m *fleet.Member, p *v1alpha1.SandboxPool) int { return m.Report.Pools[NameOf(p)].Desired }

// SetShare tells a member to keep this many of a pool's spares. The member must already have the template.
func (c *Cluster) SetShare(ctx context.Context, p *v1alpha1.SandboxPool, m *fleet.Member, share int) error {
	request := api.PoolRequest{Name: NameOf(p), PoolSpec: api.PoolSpec{
		Template: Qualify(TemplateKey(p)), Resources: APIResources(p.Spec.Resources), PoolSize: api.PoolSize{Replicas: &share},
	}}
	batch := p.Annotations[v1alpha1.AnnotationRefresh]
	if has, found := m.Report.Pools[request.Name]; found && has.Desired == share && has.Template == request.Template &&
		has.Resources == request.Resources && has.InHusks == inHusks(p) && has.Batch == batch {
		return nil
	}
	defer c.Fleet.Refresh(ctx, m)
	return m.PutPool(asPool(ctx, p), request, batch)
}

// Count returns how many of a pool's spares are ready, and how many of its sandboxes run.
func (c *Cluster) Count(p *v1alpha1.SandboxPool) (ready, inUse int) {
	for _, m := range c.Fleet.Answering() {
		held := m.Report.Pools[NameOf(p)]
		ready, inUse = ready+held.Ready, inUse+held.InUse
	}
	return ready, inUse
}

// Target returns how many spares a pool should have, ignoring the autoscaler's cooldown.
func Target(p *v1alpha1.SandboxPool, inUse int) int {
	if scale := p.Spec.Autoscale; scale != nil {
		return min(max(inUse+int(scale.TargetSpare), int(scale.MinWarm)), int(scale.MaxWarm))
	} else if p.Spec.Replicas != nil {
		return int(*p.Spec.Replicas)
	}
	return 1
}

// TemplateKey names a pool's template.
func TemplateKey(p *v1alpha1.SandboxPool) client.ObjectKey {
	if p.Spec.TemplateRef != nil {
		return client.ObjectKey{Namespace: p.Namespace, Name: p.Spec.TemplateRef.Name}
	}
	return client.ObjectKeyFromObject(p)
}

// TemplateOf returns a pool's template. If the template is inline, it first creates or updates the SandboxTemplate that the pool owns.
func (c *Cluster) TemplateOf(ctx context.Context, p *v1alpha1.SandboxPool) (*v1alpha1.SandboxTemplate, error) {
	t, err := c.FindTemplate(ctx, TemplateKey(p))
	switch {
	case p.Spec.Template == nil:
		return t, err
	case api.HasCode(err, api.CodeNotFound):
		t = &v1alpha1.SandboxTemplate{ObjectMeta: Meta(TemplateKey(p))}
		copyInlineSpec(t, p)
		if err = controllerutil.SetControllerReference(p, t, c.Scheme()); err == nil {
			err = c.Add(ctx, t)
		}
		if apierrors.IsAlreadyExists(err) {
			return c.TemplateOf(ctx, p)
		}
		return t, Explain(err)
	case err != nil:
		return nil, err
	}
	if owner := metav1.GetControllerOf(t); owner == nil || owner.Kind != "SandboxPool" {
		return nil, api.NewError(api.CodeConflict, "cannot create the pool's inline template", "another template already has the pool's name",
			"Use templateRef, or rename the pool.")
	}
	// After a request has changed a pool, the gateway and the pool's reconciler both make this edit.
	return t, Explain(c.PatchLatestSpec(ctx, t, func() {
		if owner := metav1.GetControllerOfNoCopy(t); owner != nil {
			copyInlineSpec(t, p)
			// A pool that was deleted and created again takes over the template that the earlier pool left behind.
			owner.UID = p.UID
		}
	}))
}

// copyInlineSpec copies a pool's inline template into t. A refresh of the pool also triggers a rebuild, since the image's tag may
// have moved.
func copyInlineSpec(t *v1alpha1.SandboxTemplate, owner *v1alpha1.SandboxPool) {
	t.Spec = *owner.Spec.Template
	if owner.Annotations[v1alpha1.AnnotationRefresh] != "" {
		metav1.SetMetaDataAnnotation(&t.ObjectMeta, v1alpha1.AnnotationBuild, owner.Annotations[v1alpha1.AnnotationRefresh])
	}
}
