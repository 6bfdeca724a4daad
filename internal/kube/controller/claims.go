package controller

import (
	"cmp"
	"context"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
)

// claims reconciles SandboxClaims. It creates one Sandbox for each claim, never a second, and copies its status to the claim.
type claims struct{ reconciler }

func (r claims) add(m manager.Manager) error {
	return build(m, "claim").For(&v1alpha1.SandboxClaim{}, onSpecChange()).Owns(&v1alpha1.Sandbox{}).Complete(r.afterNodesReport(r))
}

func (r claims) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	claim, s := &v1alpha1.SandboxClaim{}, &v1alpha1.Sandbox{}
	if err := r.Get(ctx, request.NamespacedName, claim); err != nil || claim.DeletionTimestamp != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	err := r.Get(ctx, request.NamespacedName, s)
	switch own := err == nil && metav1.IsControlledBy(s, claim); {
	case own:
		err = r.copyStatus(ctx, claim, s)
	case claim.Status.ID != "":
		// The claim's Sandbox was deleted. A replacement would have the same name but none of its state.
		err = r.markTerminated(ctx, claim)
	case apierrors.IsNotFound(err):
		s = &v1alpha1.Sandbox{ObjectMeta: cluster.Meta(request.NamespacedName), Spec: v1alpha1.SandboxSpec{Source: v1alpha1.Source{PoolRef: &claim.Spec.PoolRef}, Settings: claim.Spec.Settings}}
		s.Spec.TTLSecondsAfterFinished, s.Finalizers = nil, []string{v1alpha1.Finalizer}
		cluster.LabelWithPool(s, claim.Spec.PoolRef.Name) // saves a write when the sandbox starts
		if err = controllerutil.SetControllerReference(claim, s, r.Scheme()); err == nil {
			err = r.Add(ctx, s)
		}
	case err == nil:
		err = cluster.Waiting("the claim's name to be free", "another sandbox has that name")
	}
	if err != nil {
		return r.reportResult(ctx, claim, &claim.Status.Observed, err, func() {})
	}
	if claim.Status.Phase == string(api.PhaseLost) && claim.Spec.OnLoss == v1alpha1.OnLossRepend {
		return reconcile.Result{}, nil
	}
	return r.expire(ctx, claim, claim.Status, claim.Spec.TTLSecondsAfterFinished)
}

func (r claims) copyStatus(ctx context.Context, claim *v1alpha1.SandboxClaim, s *v1alpha1.Sandbox) error {
	ready := meta.FindStatusCondition(s.Status.Conditions, v1alpha1.ConditionReady)
	if ready == nil {
		return nil
	}
	return r.report(ctx, claim, &claim.Status.Observed, *ready, func() {
		s.Status.Observed = claim.Status.Observed
		claim.Status = s.Status
	})
}

func (r claims) markTerminated(ctx context.Context, claim *v1alpha1.SandboxClaim) error {
	if claim.Status.Phase == v1alpha1.PhaseTerminated {
		return nil
	}
	return r.report(ctx, claim, &claim.Status.Observed, cluster.NotReady(v1alpha1.PhaseTerminated, "Its Sandbox was deleted"), func() {
		claim.Status.Phase, claim.Status.Husk, claim.Status.FinishedAt = v1alpha1.PhaseTerminated, "", cmp.Or(claim.Status.FinishedAt, new(metav1.Now()))
	})
}
