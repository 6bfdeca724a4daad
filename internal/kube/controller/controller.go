// Package controller reconciles the objects of mitos.run, and the pods of their VMs.
package controller

import (
	"context"
	"errors"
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
	// workers is high, since a reconcile may wait for a VM or a build.
	workers = 32
	// patience is how soon an object that waits for another looks again, should no event tell it.
	patience = time.Second
)

// reconciler is what all of them share.
type reconciler struct {
	*cluster.Cluster
	events events.EventRecorder
}

// Add gives a manager the reconcilers, and the indexes that they need.
func Add(ctx context.Context, m manager.Manager, c *cluster.Cluster) error {
	r := reconciler{c, m.GetEventRecorder("mitos-controller")}
	indexer := m.GetFieldIndexer()
	return errors.Join(
		cluster.IndexSandboxes(ctx, indexer), indexer.IndexField(ctx, &corev1.Pod{}, fleet.IndexForkd, c.Fleet.ForkdNode),
		build(m, "node").For(&corev1.Node{}).Watches(&corev1.Pod{}, enqueue(func(pod client.Object) []client.ObjectKey {
			return keysIn("", c.Fleet.ForkdNode(pod)...)
		})).Complete(c.Fleet),
		(&templates{reconciler: r}).add(m), (&pools{reconciler: r}).add(m), sandboxes{r}.add(m), claims{r}.add(m), forks{r}.add(m),
		workspaces{r}.add(m), husks{r}.add(m), m.Add(manager.RunnableFunc(r.sweep)))
}

func build(m manager.Manager, name string) *builder.Builder {
	return builder.ControllerManagedBy(m).Named(name).WithOptions(controller.Options{
		MaxConcurrentReconciles: workers, RateLimiter: workqueue.NewTypedItemExponentialFailureRateLimiter[reconcile.Request](100*time.Millisecond, 15*time.Second),
	})
}

// informed holds a reconciler back until the nodes have been heard.
func (r reconciler) informed(next reconcile.Reconciler) reconcile.Reconciler {
	return reconcile.Func(func(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
		select {
		case <-r.Fleet.Gathered():
			return next.Reconcile(ctx, request)
		case <-ctx.Done():
			return reconcile.Result{}, nil
		}
	})
}
