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

// labelFacade is "true" on the pools that are made here. No other is ever changed.
const labelFacade = "mitos.run/agent-sandbox"

// warmPools gives each warm pool a SandboxPool, whose spares have no objects.
type warmPools struct {
	facade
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
	failure := r.Find(ctx, beside(w, w.Spec.TemplateRef.Name), t, "SandboxTemplate", "kubectl get sandboxtemplates."+extensions.GroupVersion.Group)
	if failure == nil {
		pool, failure = r.keepWarm(ctx, w, t)
	}
	trouble := failure
	if own := cluster.FailureOf(pool.Status.Observed); own != nil && trouble == nil {
		trouble = own
	}
	// Their status has no conditions.
	if ready := cluster.Condition(trouble); trouble != nil && !cluster.IsWaiting(trouble) {
		r.events.Eventf(w, nil, corev1.EventTypeWarning, ready.Reason, "Reconcile", "%.900s", ready.Message)
	}
	return again(nil, failure != nil), client.IgnoreNotFound(r.PatchStatus(ctx, w, func() {
		w.Status.Replicas, w.Status.ReadyReplicas, w.Status.ObservedGeneration = pool.Status.Desired, pool.Status.Ready, w.Generation
	}))
}

// keepWarm brings the pool of a warm pool up to date.
func (f facade) keepWarm(ctx context.Context, w *extensions.SandboxWarmPool, t *extensions.SandboxTemplate) (*v1alpha1.SandboxPool, error) {
	p, err := planOfTemplate(t)
	if err != nil {
		return &v1alpha1.SandboxPool{}, err
	}
	name := "agent-warm-" + w.Name
	if api.CheckName(name) != nil {
		name = "agent-warm-" + digest(w.Name)
	}
	return f.keepPool(ctx, w, name, p, *cmp.Or(w.Spec.Replicas, new(int32(1))))
}

// keepCold makes a pool without spares. Sandboxes that need the same build share it, and it goes with the last of them.
func (f facade) keepCold(ctx context.Context, s *agents.Sandbox, p plan) (*v1alpha1.SandboxPool, error) {
	return f.keepPool(ctx, s, "agent-cold-"+p.build(), p, 0)
}

func (f facade) keepPool(ctx context.Context, owner client.Object, name string, p plan, replicas int32) (*v1alpha1.SandboxPool, error) {
	pool := &v1alpha1.SandboxPool{ObjectMeta: cluster.Meta(beside(owner, name))}
	shape := func() {
		pool.Spec = v1alpha1.SandboxPoolSpec{
			Template: &p.template, Replicas: &replicas, Mode: v1alpha1.ModeHusk, NodeSelector: p.nodeSelector,
			AllowEmulation: f.Allows(ctx, pool.Namespace, v1alpha1.LabelAllowEmulation),
		}
		_ = controllerutil.SetOwnerReference(owner, pool, f.Scheme()) // its kind is known, and its namespace the same
	}
	err := f.Get(ctx, beside(owner, name), pool)
	switch {
	case apierrors.IsNotFound(err):
		pool.Labels = map[string]string{labelFacade: "true"}
		shape()
		err = f.Add(ctx, pool)
	case err == nil && pool.Labels[labelFacade] != "true":
		err = api.NewError(api.CodeConflict, fmt.Sprintf("cannot make the SandboxPool %q", name), "another has that name", "Delete or rename that one.")
	case err == nil:
		err = f.Amend(ctx, pool, shape)
	}
	if apierrors.IsAlreadyExists(err) || apierrors.IsConflict(err) {
		err = cluster.Waiting("its pool", "that has just changed")
	}
	return pool, err
}

func planOfTemplate(t *extensions.SandboxTemplate) (plan, error) {
	allow, _ := allowlist(t.Spec.SandboxBlueprint, t)
	return planOf(t.Spec.SandboxBlueprint, allow)
}

// build is the same for plans that one pool can serve.
func (p plan) build() string { return digest(p.template, p.nodeSelector) }

func digest(values ...any) string { return cluster.Digest(values...)[:16] }
