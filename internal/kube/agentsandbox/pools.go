package agentsandbox

import (
	"cmp"
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/tools/events"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"
	extensions "sigs.k8s.io/agent-sandbox/extensions/api/v1beta1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
)

// labelManaged is "true" on the SandboxPools that this package creates. It never changes a pool without the label.
const labelManaged = "mitos.run/agent-sandbox"

// warmPools reconciles upstream SandboxWarmPools. It gives each one a SandboxPool. Unlike upstream's, the spares have no Sandbox objects.
type warmPools struct {
	reconciler
	events events.EventRecorder
}

func (r warmPools) add(m manager.Manager) error {
	all := handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, object client.Object) []reconcile.Request {
		return r.allIn(ctx, cmp.Or(object.GetNamespace(), object.GetName()), &extensions.SandboxWarmPoolList{})
	})
	// A namespace may opt in to emulation.
	return build(m, "warm-pool", &extensions.SandboxWarmPool{}).Watches(&extensions.SandboxTemplate{}, all).Watches(&corev1.Namespace{}, all).
		Watches(&v1alpha1.SandboxPool{}, handler.EnqueueRequestForOwner(m.GetScheme(), m.GetRESTMapper(), &extensions.SandboxWarmPool{})).Complete(r)
}

func (r warmPools) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	w, t := &extensions.SandboxWarmPool{}, &extensions.SandboxTemplate{}
	if err := r.Get(ctx, request.NamespacedName, w); err != nil || w.DeletionTimestamp != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	pool := &v1alpha1.SandboxPool{}
	failure := r.Find(ctx, keyInNamespaceOf(w, w.Spec.TemplateRef.Name), t, "SandboxTemplate", "kubectl get sandboxtemplates."+extensions.GroupVersion.Group)
	if failure == nil {
		pool, failure = r.ensureWarmPool(ctx, w, t)
	}
	trouble := failure
	if own := cluster.FailureOf(pool.Status.Observed); own != nil && trouble == nil {
		trouble = own
	}
	// A SandboxWarmPool's status has no conditions, so failures are reported as events.
	if ready := cluster.Condition(trouble); trouble != nil && !cluster.IsWaiting(trouble) {
		r.events.Eventf(w, nil, corev1.EventTypeWarning, ready.Reason, "Reconcile", "%.900s", ready.Message)
	}
	return requeue(nil, failure != nil), client.IgnoreNotFound(r.PatchStatus(ctx, w, func() {
		w.Status.Replicas, w.Status.ReadyReplicas, w.Status.ObservedGeneration = pool.Status.Desired, pool.Status.Ready, w.Generation
	}))
}

// ensureWarmPool creates or updates the SandboxPool for a warm pool.
func (f reconciler) ensureWarmPool(ctx context.Context, w *extensions.SandboxWarmPool, t *extensions.SandboxTemplate) (*v1alpha1.SandboxPool, error) {
	p, err := planOfTemplate(t)
	if err != nil {
		return &v1alpha1.SandboxPool{}, err
	}
	name := "agent-warm-" + w.Name
	if api.CheckName(name) != nil {
		name = "agent-warm-" + digest(w.Name)
	}
	return f.ensurePool(ctx, w, name, p, *cmp.Or(w.Spec.Replicas, new(int32(1))))
}

// ensureColdPool creates a pool without spares. Sandboxes that need the same build share the pool, and it is deleted with the last of them.
func (f reconciler) ensureColdPool(ctx context.Context, s *agents.Sandbox, p plan) (*v1alpha1.SandboxPool, error) {
	return f.ensurePool(ctx, s, "agent-cold-"+p.poolKey(), p, 0)
}

func (f reconciler) ensurePool(ctx context.Context, owner client.Object, name string, p plan, replicas int32) (*v1alpha1.SandboxPool, error) {
	pool := &v1alpha1.SandboxPool{ObjectMeta: cluster.Meta(keyInNamespaceOf(owner, name))}
	setSpec := func() {
		pool.Spec = v1alpha1.SandboxPoolSpec{
			Template: &p.template, Replicas: &replicas, Mode: v1alpha1.ModeHusk, NodeSelector: p.nodeSelector,
			AllowEmulation: f.Allows(ctx, pool.Namespace, v1alpha1.LabelAllowEmulation),
		}
		_ = controllerutil.SetOwnerReference(owner, pool, f.Scheme()) // cannot fail: the owner's kind is registered, and its namespace is the same
	}
	err := f.Get(ctx, keyInNamespaceOf(owner, name), pool)
	switch {
	case apierrors.IsNotFound(err):
		pool.Labels = map[string]string{labelManaged: "true"}
		setSpec()
		err = f.Add(ctx, pool)
	case err == nil && pool.Labels[labelManaged] != "true":
		err = api.NewError(api.CodeConflict, fmt.Sprintf("cannot make the SandboxPool %q", name), "another SandboxPool has that name", "Delete or rename the other SandboxPool.")
	case err == nil:
		err = f.PatchSpec(ctx, pool, setSpec)
	}
	if apierrors.IsAlreadyExists(err) || apierrors.IsConflict(err) {
		err = cluster.Waiting("its pool", "the pool has just changed")
	}
	return pool, err
}

func planOfTemplate(t *extensions.SandboxTemplate) (plan, error) {
	allow, _ := allowlist(t.Spec.SandboxBlueprint, t)
	return planOf(t.Spec.SandboxBlueprint, allow)
}

// poolKey is the same for all plans that one pool can serve.
func (p plan) poolKey() string { return digest(p.template, p.nodeSelector) }

func digest(values ...any) string { return cluster.Digest(values...)[:16] }
