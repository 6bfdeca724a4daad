package controller

import (
	"cmp"
	"context"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

// workspaces reconciles Workspaces. It keeps each workspace's copies in sync, and creates a WorkspaceRevision for each revision.
type workspaces struct{ reconciler }

func (r workspaces) add(m manager.Manager) error {
	return build(m, "workspace").For(&v1alpha1.Workspace{}).Owns(&v1alpha1.WorkspaceRevision{}).
		WatchesRawSource(r.onFleet(func(ctx context.Context, before, now *fleet.Member) []client.ObjectKey {
			keys := keysOf(changedKeys(before, now, func(m *fleet.Member) map[string]string { return m.Report.Workspaces }))
			if eligibilityChanged(before, now) {
				keys = append(keys, r.every(ctx, &v1alpha1.WorkspaceList{})...)
			}
			return keys
		})).Complete(r.afterNodesReport(r))
}

func (r workspaces) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	w := &v1alpha1.Workspace{}
	if err := r.Get(ctx, request.NamespacedName, w); apierrors.IsNotFound(err) {
		return reconcile.Result{}, r.DropWorkspace(ctx, request.NamespacedName)
	} else if err != nil {
		return reconcile.Result{}, err
	} else if w.DeletionTimestamp != nil {
		if err := r.DropWorkspace(ctx, request.NamespacedName); err != nil {
			return r.reportResult(ctx, w, &w.Status.Observed, err, func() {})
		}
		return reconcile.Result{}, nil
	}
	if err := r.PatchSpec(ctx, w, func() { cluster.Adopt(w) }); err != nil {
		return reconcile.Result{}, err
	}
	var log []api.Revision
	failure := r.WithWorkspace(ctx, request.NamespacedName, func(opened *cluster.Workspace) (err error) {
		log, err = opened.History(ctx)
		return cmp.Or(err, opened.CopyErr)
	})
	for _, revision := range log {
		if failure == nil && revision.Phase == api.RevisionCommitted {
			failure = r.record(ctx, w, revision)
		}
	}
	return r.reportResult(ctx, w, &w.Status.Observed, failure, func() {})
}

func (r workspaces) record(ctx context.Context, w *v1alpha1.Workspace, revision api.Revision) error {
	key := client.ObjectKey{Namespace: w.Namespace, Name: revision.ID}
	if err := r.Get(ctx, key, &v1alpha1.WorkspaceRevision{}); !apierrors.IsNotFound(err) {
		return err
	}
	object := &v1alpha1.WorkspaceRevision{ObjectMeta: cluster.Meta(key), Spec: v1alpha1.WorkspaceRevisionSpec{
		WorkspaceRef: v1alpha1.Reference{Name: w.Name}, Parent: revision.Parent, Lineage: revision.Lineage, Message: revision.Message,
		Files: int64(revision.Files), SizeBytes: revision.SizeBytes, CommittedAt: metav1.NewTime(revision.CreatedAt),
	}}
	if err := controllerutil.SetControllerReference(w, object, r.Scheme()); err != nil {
		return err
	}
	return client.IgnoreAlreadyExists(r.Create(ctx, object))
}
