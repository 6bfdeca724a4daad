package agentsandbox

import (
	"context"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"
	extensions "sigs.k8s.io/agent-sandbox/extensions/api/v1beta1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
)

// sandboxes gives each of their Sandboxes one of ours, where their controller would give it a pod.
type sandboxes struct{ facade }

func (r sandboxes) add(m manager.Manager) (controller.Controller, error) {
	return build(m, "sandbox", &agents.Sandbox{}).Owns(&v1alpha1.Sandbox{}).Build(r)
}

// onTemplates brings a change of a network policy to the sandboxes that run.
func (r sandboxes) onTemplates(m manager.Manager) source.Source {
	return source.Kind[client.Object](m.GetCache(), &extensions.SandboxTemplate{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, t client.Object) []reconcile.Request {
		return r.allIn(ctx, t.GetNamespace(), &agents.SandboxList{})
	}))
}

// hasPod tells a Sandbox that their own controller has taken, or made for a warm pool.
func hasPod(s *agents.Sandbox) bool {
	owner := metav1.GetControllerOf(s)
	return s.Status.LabelSelector != "" || meta.FindStatusCondition(s.Status.Conditions, string(agents.SandboxConditionPodScheduled)) != nil ||
		owner != nil && owner.Kind == "SandboxWarmPool"
}

func (r sandboxes) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	s := &agents.Sandbox{}
	if err := r.Get(ctx, request.NamespacedName, s); err != nil || s.DeletionTimestamp != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	b := &backing{facade: r.facade, theirs: s}
	failure := b.find(ctx)
	switch {
	case hasPod(s) && b.ours == nil:
		return reconcile.Result{}, nil
	case passed(s.Spec.ShutdownTime):
		return reconcile.Result{}, r.expire(ctx, b)
	case failure == nil:
		failure = b.fulfil(ctx)
	}
	err := r.PatchStatus(ctx, s, func() { b.describe(failure) })
	return again(s.Spec.ShutdownTime, failure != nil || b.pending()), client.IgnoreNotFound(err)
}

func (r sandboxes) expire(ctx context.Context, b *backing) error {
	s := b.theirs
	if err := b.remove(ctx); err != nil {
		return err
	} else if policy := s.Spec.ShutdownPolicy; policy != nil && *policy == agents.ShutdownPolicyDelete {
		return r.Remove(ctx, s)
	}
	return client.IgnoreNotFound(r.PatchStatus(ctx, s, func() {
		s.Status.NodeName = ""
		set(&s.Status.Conditions, s.Generation, cluster.NotReady(agents.SandboxReasonExpired, "Its shutdownTime has passed"))
	}))
}

// describe writes the status of their object.
func (b *backing) describe(failure error) {
	s, status := b.theirs, v1alpha1.SandboxStatus{}
	if b.ours != nil {
		status = b.ours.Status
	}
	ready := cluster.Condition(cluster.Waiting("its VM", "that has not started, or not resumed"))
	if own := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady); own != nil && status.Phase != string(api.PhasePaused) && !b.replacing() {
		ready = *own
	}
	suspended := condition(conditionSuspended, false, agents.SandboxReasonNotSuspended, "")
	if b.suspended() && failure != nil {
		suspended.Reason = agents.SandboxReasonSuspendedPodTerminating
	} else if b.suspended() {
		suspended = condition(conditionSuspended, true, agents.SandboxReasonSuspendedPodTerminated, "It has no process")
		ready = cluster.NotReady(agents.SandboxReasonSuspended, "Set operatingMode to Running, and it carries on")
	}
	if failure != nil {
		ready = cluster.Condition(failure)
	}
	if s.Status.NodeName = status.Node; b.suspended() || b.ended() {
		s.Status.NodeName = ""
	}
	set(&s.Status.Conditions, s.Generation, inTheirWords(ready), suspended)
	if b.planned {
		set(&s.Status.Conditions, s.Generation, honoured(b.plan.ignored))
	}
	switch {
	case b.ended() && status.Phase == v1alpha1.PhaseTerminated:
		set(&s.Status.Conditions, s.Generation, condition(conditionFinished, true, agents.SandboxReasonPodSucceeded, "Its VM was terminated"))
	case b.ended():
		set(&s.Status.Conditions, s.Generation, condition(conditionFinished, true, agents.SandboxReasonPodFailed, "Its VM was lost"))
	case meta.FindStatusCondition(s.Status.Conditions, conditionFinished) != nil:
		set(&s.Status.Conditions, s.Generation, condition(conditionFinished, false, agents.SandboxReasonNotFinished, ""))
	}
}
