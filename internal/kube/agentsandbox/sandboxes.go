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

// sandboxes reconciles upstream Sandboxes. It gives each one a mitos.run Sandbox, where upstream's controller would give it a pod.
type sandboxes struct{ reconciler }

func (r sandboxes) add(m manager.Manager) (controller.Controller, error) {
	return build(m, "sandbox", &agents.Sandbox{}).Owns(&v1alpha1.Sandbox{}).Build(r)
}

// onTemplates reconciles a namespace's Sandboxes when a template changes, so that a new network policy reaches running VMs.
func (r sandboxes) onTemplates(m manager.Manager) source.Source {
	return source.Kind[client.Object](m.GetCache(), &extensions.SandboxTemplate{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, t client.Object) []reconcile.Request {
		return r.allIn(ctx, t.GetNamespace(), &agents.SandboxList{})
	}))
}

// hasPod reports whether upstream's own controller has served a Sandbox, or created it for a warm pool.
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
	b := &pair{reconciler: r.reconciler, upstream: s}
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
	return requeue(s.Spec.ShutdownTime, failure != nil || b.pending()), client.IgnoreNotFound(err)
}

func (r sandboxes) expire(ctx context.Context, b *pair) error {
	s := b.upstream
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

// describe fills in the upstream Sandbox's status.
func (b *pair) describe(failure error) {
	s, status := b.upstream, v1alpha1.SandboxStatus{}
	if b.ours != nil {
		status = b.ours.Status
	}
	ready := cluster.Condition(cluster.Waiting("its VM", "the VM has not started or resumed yet"))
	if own := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady); own != nil && status.Phase != string(api.PhasePaused) && !b.replacing() {
		ready = *own
	}
	suspended := condition(conditionSuspended, false, agents.SandboxReasonNotSuspended, "")
	if b.suspended() && failure != nil {
		suspended.Reason = agents.SandboxReasonSuspendedPodTerminating
	} else if b.suspended() {
		suspended = condition(conditionSuspended, true, agents.SandboxReasonSuspendedPodTerminated, "Its VM is not running")
		ready = cluster.NotReady(agents.SandboxReasonSuspended, "Set operatingMode to Running to resume it")
	}
	if failure != nil {
		ready = cluster.Condition(failure)
	}
	s.Status.NodeName = status.Node
	if b.suspended() || b.ended() {
		s.Status.NodeName = ""
	}
	set(&s.Status.Conditions, s.Generation, withUpstreamReason(ready), suspended)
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
