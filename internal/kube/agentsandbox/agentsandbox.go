// Package agentsandbox is a controller for the objects of kubernetes-sigs/agent-sandbox, called "upstream" here. It runs in place
// of upstream's own controller, and creates mitos.run objects where that controller would create pods.
//
// An upstream SandboxClaim gets an upstream Sandbox, which gets a mitos.run Sandbox ("ours"). All three have the same name. An
// upstream SandboxWarmPool gets a SandboxPool. The HTTP side of upstream's API is in internal/server/agentsandbox.
package agentsandbox

import (
	"context"
	"errors"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/util/workqueue"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"
	extensions "sigs.k8s.io/agent-sandbox/extensions/api/v1beta1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/internal/kube/cluster"
)

const (
	// workers is the number of parallel reconciles of each kind. It is high because a reconcile may wait for a VM to pause.
	workers = 32
	// pollInterval is how soon to check again for something that is missing.
	pollInterval = 2 * time.Second
)

// reconciler holds what all the reconcilers share.
type reconciler struct{ *cluster.Cluster }

// Add registers the reconcilers with a manager. Each one starts only once the CRDs of its kinds are installed.
func Add(m manager.Manager, c *cluster.Cluster) error {
	run := func(ctx context.Context) error { return reconciler{c}.start(ctx, m) }
	if err := errors.Join(agents.AddToScheme(m.GetScheme()), extensions.AddToScheme(m.GetScheme())); err != nil {
		return err
	}
	return m.Add(manager.RunnableFunc(run))
}

func (f reconciler) start(ctx context.Context, m manager.Manager) error {
	select {
	case <-f.Fleet.Connected():
	case <-ctx.Done():
	}
	if !f.awaitKinds(ctx, agents.GroupVersion.String(), &agents.SandboxList{}) {
		return nil
	}
	core, err := sandboxes{f}.add(m)
	// Upstream's extension CRDs are installed separately, and may never be installed.
	if err != nil || !f.awaitKinds(ctx, extensions.GroupVersion.String(), &extensions.SandboxTemplateList{}, &extensions.SandboxWarmPoolList{}, &extensions.SandboxClaimList{}) {
		return err
	}
	if err := core.Watch(sandboxes{f}.onTemplates(m)); err != nil {
		return err
	}
	if err := (warmPools{f, m.GetEventRecorder("mitos-controller")}).add(m); err != nil {
		return err
	}
	return claims{f}.add(m)
}

// awaitKinds waits until these kinds can be listed, and returns false if ctx ends first.
// Watching a kind that cannot be listed would stop the whole controller.
func (f reconciler) awaitKinds(ctx context.Context, group string, lists ...client.ObjectList) bool {
	for logged := ""; ctx.Err() == nil; {
		var err error
		for _, list := range lists {
			if err == nil {
				err = f.Live.List(ctx, list, client.Limit(1))
			}
		}
		if err == nil {
			f.Log.Info("fulfilling the objects of agent-sandbox", "group", group)
			return true
		} else if err.Error() != logged {
			logged = err.Error()
			f.Log.Info("waiting for the CRDs of agent-sandbox, and the right to list them", "group", group, "error", err)
		}
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
		}
	}
	return false
}

// build starts a controller for a kind. It ignores changes to the kind's status, so that if another controller also writes the
// status, the two do not keep answering each other.
func build(m manager.Manager, name string, kind client.Object) *builder.Builder {
	return builder.ControllerManagedBy(m).Named("agent-"+name).For(kind, onSpec()).WithOptions(controller.Options{
		MaxConcurrentReconciles: workers, RateLimiter: workqueue.NewTypedItemExponentialFailureRateLimiter[reconcile.Request](100*time.Millisecond, pollInterval),
	})
}

func onSpec() builder.Predicates {
	return builder.WithPredicates(predicate.GenerationChangedPredicate{})
}

// allIn returns a reconcile request for every object of a kind in a namespace.
func (f reconciler) allIn(ctx context.Context, namespace string, list client.ObjectList) (requests []reconcile.Request) {
	_ = f.List(ctx, list, client.InNamespace(namespace), client.UnsafeDisableDeepCopy) // a cache that has started cannot fail
	_ = meta.EachListItem(list, func(object runtime.Object) error {
		requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(object.(client.Object))})
		return nil
	})
	return requests
}

func keyInNamespaceOf(object client.Object, name string) client.ObjectKey {
	return client.ObjectKey{Namespace: object.GetNamespace(), Name: name}
}

func passed(deadline *metav1.Time) bool { return deadline != nil && !deadline.After(time.Now()) }

// requeue returns a result that reconciles again at deadline, which may be nil. With retry, it does so within pollInterval.
func requeue(deadline *metav1.Time, retry bool) (result reconcile.Result) {
	if deadline != nil {
		result.RequeueAfter = max(time.Until(deadline.Time), time.Millisecond)
	}
	if retry && (deadline == nil || result.RequeueAfter > pollInterval) {
		result.RequeueAfter = pollInterval
	}
	return result
}
