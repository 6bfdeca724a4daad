package agentsandbox

import (
	"context"
	"errors"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/sets"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"
	extensions "sigs.k8s.io/agent-sandbox/extensions/api/v1beta1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

const (
	// annotationWarmPool, on an upstream Sandbox, names the warm pool of its claim.
	annotationWarmPool = "mitos.run/warm-pool"
	// annotationBlueprint, on our Sandbox, holds a digest of the upstream spec that it was created from.
	annotationBlueprint = "mitos.run/blueprint"
)

// pair is an upstream Sandbox together with the mitos.run Sandbox that backs it. It lasts for one reconcile.
type pair struct {
	reconciler
	upstream *agents.Sandbox
	// ours is nil until our Sandbox exists. template is nil unless the Sandbox came from a claim whose template still exists.
	ours     *v1alpha1.Sandbox
	template *extensions.SandboxTemplate
	plan     plan
	planned  bool
}

func (b *pair) suspended() bool {
	return b.upstream.Spec.OperatingMode == agents.SandboxOperatingModeSuspended
}

func (b *pair) pending() bool { return b.ours != nil && b.ours.Status.ID == "" }

func (b *pair) replacing() bool {
	return b.ours != nil && b.ours.Status.Phase == string(api.PhaseLost) && b.ours.Spec.OnLoss == v1alpha1.OnLossRepend
}

func (b *pair) ended() bool {
	return b.ours != nil && b.ours.Status.FinishedAt != nil && !b.replacing()
}

func (b *pair) find(ctx context.Context) error {
	if err := api.CheckName(b.upstream.Name); err != nil {
		return err
	}
	found := &v1alpha1.Sandbox{}
	if err := b.Get(ctx, client.ObjectKeyFromObject(b.upstream), found); err != nil {
		return client.IgnoreNotFound(err)
	} else if !metav1.IsControlledBy(found, b.upstream) || found.DeletionTimestamp != nil {
		return cluster.Waiting("its name to be free", "a Sandbox of mitos.run has that name")
	}
	b.ours = found
	return nil
}

func (b *pair) remove(ctx context.Context) error {
	if b.ours == nil {
		return nil
	}
	return b.Remove(ctx, take(&b.ours))
}

func (b *pair) fulfil(ctx context.Context) error {
	err := b.makePlan(ctx)
	switch {
	case b.ended():
		return nil
	case b.ours != nil && !b.pending():
		// The VM is synced even if planning failed, so that an invalid edit to the spec cannot prevent a suspension.
		return errors.Join(b.syncVM(ctx), err)
	case b.suspended():
		return b.remove(ctx)
	case err != nil:
		return err
	}
	return b.launch(ctx)
}

func (b *pair) makePlan(ctx context.Context) (err error) {
	if name := b.upstream.Annotations[agents.SandboxTemplateRefAnnotation]; name != "" {
		t := &extensions.SandboxTemplate{}
		if err := b.Get(ctx, keyInNamespaceOf(b.upstream, name), t); err == nil {
			b.template = t
		} else if client.IgnoreNotFound(err) != nil && !meta.IsNoMatchError(err) {
			return err
		}
	}
	allow, ignored := allowlist(b.upstream.Spec.SandboxBlueprint, b.template)
	if b.plan, err = planOf(b.upstream.Spec.SandboxBlueprint, allow); err != nil {
		return err
	}
	b.plan.ignored, b.planned = append(b.plan.ignored, ignored...), true
	return nil
}

// blueprint returns a digest of the parts of the upstream spec that cannot change in a running VM. It leaves out the pod's
// metadata: a change there is either applied (the allowlist) or reported as ignored under its own name.
func (b *pair) blueprint() string {
	spec := b.upstream.Spec
	return digest(spec.PodTemplate.Spec, spec.VolumeClaimTemplates, spec.FailedPodPolicy)
}

// launch creates our Sandbox. A Sandbox's spec cannot change, so if ours is out of date and has no VM yet, launch deletes it, and
// the next reconcile creates it again.
func (b *pair) launch(ctx context.Context) error {
	pool, err := b.pool(ctx)
	if err != nil {
		return err
	}
	s := &v1alpha1.Sandbox{ObjectMeta: cluster.Meta(client.ObjectKeyFromObject(b.upstream)), Spec: v1alpha1.SandboxSpec{
		Source: v1alpha1.Source{PoolRef: &v1alpha1.Reference{Name: pool.Name}}, Settings: b.plan.settings,
	}}
	if b.ours != nil && equality.Semantic.DeepEqual(b.ours.Spec, s.Spec) {
		return nil
	} else if b.ours != nil {
		return b.remove(ctx)
	}
	s.Finalizers, s.Annotations = []string{v1alpha1.Finalizer}, map[string]string{annotationBlueprint: b.blueprint()}
	cluster.LabelWithPool(s, pool.Name)
	if err = controllerutil.SetControllerReference(b.upstream, s, b.Scheme()); err == nil {
		err = b.Add(ctx, s)
	}
	if err == nil {
		b.ours = s
	}
	return err
}

// pool returns the SandboxPool to take a VM from. This is the warm pool's if the sandbox differs from the warm pool's template
// only in its environment variables, which any spare can be given. Otherwise it is a pool without spares.
func (b *pair) pool(ctx context.Context) (*v1alpha1.SandboxPool, error) {
	w := &extensions.SandboxWarmPool{}
	if b.template == nil || b.Get(ctx, keyInNamespaceOf(b.upstream, b.upstream.Annotations[annotationWarmPool]), w) != nil || w.Spec.TemplateRef.Name != b.template.Name {
		return b.ensureColdPool(ctx, b.upstream, b.plan)
	}
	warm, err := planOfTemplate(b.template)
	if err != nil {
		return nil, err
	}
	plain := b.upstream.Spec.SandboxBlueprint.DeepCopy()
	plain.PodTemplate.Spec.Containers[0].Env = b.template.Spec.PodTemplate.Spec.Containers[0].Env
	if own, err := planOf(*plain, b.plan.settings.Network.Allow); err != nil || own.poolKey() != warm.poolKey() {
		return b.ensureColdPool(ctx, b.upstream, b.plan)
	}
	return b.ensureWarmPool(ctx, w, b.template)
}

// syncVM pauses or resumes the VM as the upstream operatingMode says, and updates its allowlist.
func (b *pair) syncVM(ctx context.Context) error {
	if b.ours.Annotations[annotationBlueprint] != b.blueprint() {
		b.plan.ignore("the changes to spec.podTemplate since its VM started")
	}
	ctx = b.ActIn(ctx, b.ours.Namespace)
	m, vm, err := b.Locate(ctx, b.ours)
	if err == nil {
		vm, err = m.Get(ctx, vm.ID) // its node's report may lag behind a pause
	}
	switch {
	case api.HasCode(err, api.CodeSandboxLost) || api.HasCode(err, api.CodeNotFound) || vm.Phase == api.PhaseLost:
		return cluster.Waiting("its status to be updated", "its VM has ended")
	case err != nil:
		return err
	case b.suspended() && vm.Phase != api.PhasePaused:
		_, err = m.Pause(ctx, vm.ID)
		return err
	case b.suspended():
		return nil
	}
	refused := b.syncAllowlist(ctx, m, vm.ID)
	if vm.Phase == api.PhasePaused {
		// If the memory cannot be restored, boot from the disks. Upstream promises only that files survive a suspension.
		if _, err = m.Resume(ctx, vm.ID, api.ResumeRequest{}); api.HasCode(err, api.CodeIncompatibleSnapshot) {
			_, err = m.Resume(ctx, vm.ID, api.ResumeRequest{DiscardMemory: true})
		}
	}
	return errors.Join(err, refused)
}

// syncAllowlist applies the planned allowlist if it differs from the VM's. If the node refuses the list, the VM is left with no access.
// If the sandbox's template has been deleted, the VM keeps the list that it has.
func (b *pair) syncAllowlist(ctx context.Context, m *fleet.Member, id string) error {
	if !b.planned || b.template == nil && b.upstream.Annotations[agents.SandboxTemplateRefAnnotation] != "" {
		return nil
	}
	allow := b.plan.settings.Network.Allow
	has, err := m.GetNetwork(ctx, id)
	if err != nil || sets.New(has.Allow...).Equal(sets.New(allow...)) {
		return err
	}
	_, refused := m.SetNetwork(ctx, id, api.Network{Allow: allow})
	if refused != nil {
		_, err = m.SetNetwork(ctx, id, api.Network{})
	}
	return errors.Join(refused, err)
}
