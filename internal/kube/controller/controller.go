// Package controller holds the Kubernetes reconcilers: one for each kind of mitos.run object, and one for husks, the pods that
// VMs run in. They do their work on nodes through package cluster.
package controller

import (
	"context"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/tools/events"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

const (
	// workers is the number of parallel reconciles of each kind. It is high because a reconcile may wait for a VM or a build.
	workers = 32
	// pollInterval is how soon a waiting object is reconciled again if no event wakes it.
	pollInterval = time.Second
)

// reconciler holds what all the reconcilers share.
type reconciler struct {
	*cluster.Cluster
	events events.EventRecorder
}

// Add registers the reconcilers with a manager, along with the indexes that they need and the sweep for orphans.
func Add(ctx context.Context, m manager.Manager, c *cluster.Cluster) error {
	r := reconciler{c, m.GetEventRecorder("mitos-controller")}
	indexer := m.GetFieldIndexer()
	if err := cluster.IndexSandboxes(ctx, indexer); err != nil {
		return err
	}
	if err := indexer.IndexField(ctx, &corev1.Pod{}, fleet.IndexForkd, c.Fleet.ForkdNode); err != nil {
		return err
	}
	for _, add := range []func(manager.Manager) error{
		r.addNodes, (&templates{reconciler: r}).add, (&pools{reconciler: r}).add,
		sandboxes{r, &sync.Map{}}.add, claims{r}.add, forks{r}.add, workspaces{r}.add, husks{r}.add,
	} {
		if err := add(m); err != nil {
			return err
		}
	}
	return m.Add(manager.RunnableFunc(r.sweep))
}

// addNodes keeps the fleet up to date with the cluster's nodes and their forkd pods.
func (r reconciler) addNodes(m manager.Manager) error {
	return build(m, "node").For(&corev1.Node{}).Watches(&corev1.Pod{}, enqueue(func(pod client.Object) []client.ObjectKey {
		return keysIn("", r.Fleet.ForkdNode(pod)...)
	})).Complete(r.Fleet)
}

func build(m manager.Manager, name string) *builder.Builder {
	return builder.ControllerManagedBy(m).Named(name).WithOptions(controller.Options{
		MaxConcurrentReconciles: workers, RateLimiter: workqueue.NewTypedItemExponentialFailureRateLimiter[reconcile.Request](100*time.Millisecond, 15*time.Second),
	})
}

// afterNodesReport delays a reconciler until the fleet has the nodes' first reports.
func (r reconciler) afterNodesReport(next reconcile.Reconciler) reconcile.Reconciler {
	return reconcile.Func(func(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
		select {
		case <-r.Fleet.Connected():
			return next.Reconcile(ctx, request)
		case <-ctx.Done():
			return reconcile.Result{}, nil
		}
	})
}
