package controller

import (
	"cmp"
	"context"
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
)

// report calls edit, sets the Ready condition, and writes the status. It emits an event when the condition's reason changes.
func (r reconciler) report(ctx context.Context, object client.Object, status *v1alpha1.Observed, ready metav1.Condition, edit func()) error {
	old := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady)
	changed := old == nil || old.Reason != ready.Reason
	ready.ObservedGeneration = object.GetGeneration()
	err := r.PatchStatus(ctx, object, func() {
		edit()
		meta.SetStatusCondition(&status.Conditions, ready)
	})
	if err == nil && changed && ready.Reason != cluster.ReasonWaiting {
		kind := corev1.EventTypeWarning
		if slices.Contains([]string{v1alpha1.ConditionReady, v1alpha1.PhaseTerminated, string(api.PhasePaused)}, ready.Reason) {
			kind = corev1.EventTypeNormal
		}
		r.events.Eventf(object, nil, kind, ready.Reason, "Reconcile", "%.900s", cmp.Or(ready.Message, "It is ready"))
	}
	return client.IgnoreNotFound(err)
}

// reportResult records the outcome of a reconcile in the status, and returns when to reconcile again. failure may be nil.
func (r reconciler) reportResult(ctx context.Context, object client.Object, status *v1alpha1.Observed, failure error, edit func()) (reconcile.Result, error) {
	err := r.report(ctx, object, status, cluster.Condition(failure), edit)
	switch {
	case err != nil || failure == nil:
		return reconcile.Result{}, err
	case cluster.IsWaiting(failure):
		return reconcile.Result{RequeueAfter: pollInterval}, nil
	}
	// The returned error is logged, so it has only the code: a cause may quote a guest. The condition has the whole error.
	return reconcile.Result{}, errors.New(string(api.AsError(cluster.Explain(failure)).Code))
}
