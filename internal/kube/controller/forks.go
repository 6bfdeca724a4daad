package controller

import (
	"context"
	"fmt"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/telemetry"
)

// forks reconciles SandboxForks. It creates each fork's children once, and counts how many are ready.
type forks struct{ reconciler }

func (r forks) add(m manager.Manager) error {
	return build(m, "fork").For(&v1alpha1.SandboxFork{}, onSpecChange()).Owns(&v1alpha1.Sandbox{}).Complete(r.afterNodesReport(r))
}

func (r forks) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	f := &v1alpha1.SandboxFork{}
	if err := r.Get(ctx, request.NamespacedName, f); err != nil || f.DeletionTimestamp != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	if f.Status.Sandboxes == nil {
		if err := r.fork(ctx, f); err != nil {
			return r.reportResult(ctx, f, &f.Status.Observed, err, func() {})
		}
	}
	ready, pending := 0, 0
	for _, key := range keysIn(f.Namespace, f.Status.Sandboxes...) {
		var child v1alpha1.Sandbox
		switch present := r.Get(ctx, key, &child) == nil && metav1.IsControlledBy(&child, f); {
		case present && child.Status.Phase == string(api.PhaseReady):
			ready++
		case present && child.Status.Phase == "":
			pending++
		}
	}
	condition, count := cluster.Condition(nil), fmt.Sprintf("%d of %d children run", ready, f.Spec.Replicas)
	if pending > 0 {
		condition = cluster.NotReady(cluster.ReasonWaiting, count)
	} else if ready < int(f.Spec.Replicas) {
		condition = cluster.NotReady("ChildrenStopped", count)
	}
	return reconcile.Result{}, r.report(ctx, f, &f.Status.Observed, condition, func() { f.Status.Ready = int32(ready) })
}

func (r forks) fork(ctx context.Context, f *v1alpha1.SandboxFork) (err error) {
	ctx, end := r.trace(ctx, f, telemetry.Fork)
	defer end(&err)
	var names []string
	for i := range f.Spec.Replicas {
		names = append(names, fmt.Sprint(f.Name, "-", i))
	}
	spec := v1alpha1.SandboxSpec{Source: v1alpha1.Source{FromSandbox: &f.Spec.SourceRef}, AllowSecretInheritance: f.Spec.AllowSecretInheritance}
	placed, err := r.forkInto(ctx, f, spec, names, 0, cluster.Attempt{Key: string(f.UID)})
	if err != nil {
		return err
	}
	return r.PatchStatus(ctx, f, func() {
		f.Status.Sandboxes, f.Status.Pause = names, &metav1.Duration{Duration: time.Duration(placed.PauseMS * float64(time.Millisecond)).Round(100 * time.Microsecond)}
	})
}
