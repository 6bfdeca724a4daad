package controller

import (
	"context"
	"reflect"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

// onSpecChange passes changes to an object's spec or annotations. It ignores changes to the status, which only this controller writes.
func onSpecChange() builder.Predicates {
	return builder.WithPredicates(predicate.Or(predicate.GenerationChangedPredicate{}, predicate.AnnotationChangedPredicate{}))
}

func keysIn(namespace string, names ...string) (keys []client.ObjectKey) {
	for _, name := range names {
		if name != "" {
			keys = append(keys, client.ObjectKey{Namespace: namespace, Name: name})
		}
	}
	return keys
}

func enqueue(related func(client.Object) []client.ObjectKey) handler.EventHandler {
	return handler.EnqueueRequestsFromMapFunc(func(_ context.Context, object client.Object) (requests []reconcile.Request) {
		for _, key := range related(object) {
			requests = append(requests, reconcile.Request{NamespacedName: key})
		}
		return requests
	})
}

// onFleet returns a source of events from the nodes. Whenever a member changes, touched says which objects to reconcile.
func (r reconciler) onFleet(touched func(ctx context.Context, before, now *fleet.Member) []client.ObjectKey) source.Source {
	return source.Func(func(ctx context.Context, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) error {
		r.Fleet.Observe(func(before, now *fleet.Member) {
			for _, key := range touched(ctx, before, now) {
				// Anything without an org was created directly on the node, and the controller does not manage it.
				if key.Namespace != "" {
					queue.Add(reconcile.Request{NamespacedName: key})
				}
			}
		})
		return nil
	})
}

// changedKeys compares one map in two successive reports of a member, and returns the keys that were added, removed or changed.
func changedKeys[T any](before, now *fleet.Member, part func(*fleet.Member) map[string]T) (names []string) {
	var old, current map[string]T
	if before.Report == now.Report {
		return nil
	}
	if before.Answers() {
		old = part(before)
	}
	if now.Answers() {
		current = part(now)
	}
	for name, value := range current {
		if was, present := old[name]; !present || !reflect.DeepEqual(was, value) {
			names = append(names, name)
		}
	}
	for name := range old {
		if _, present := current[name]; !present {
			names = append(names, name)
		}
	}
	return names
}

func keysOf(qualified []string) (keys []client.ObjectKey) {
	for _, name := range qualified {
		keys = append(keys, cluster.KeyOf(name))
	}
	return keys
}

// eligibilityChanged reports whether a member has come or gone, or has changed in a way that affects which VMs it may get.
func eligibilityChanged(before, now *fleet.Member) bool {
	anyVM := fleet.Requirements{Emulation: true}
	return before.Answers() != now.Answers() || before.Lost() != now.Lost() ||
		now.Answers() && (before.Refusal(anyVM) != now.Refusal(anyVM) || !equality.Semantic.DeepEqual(labelsOf(before), labelsOf(now)))
}

func labelsOf(m *fleet.Member) map[string]string {
	if m.Node == nil {
		return nil
	}
	return m.Node.Labels
}

// every lists the keys of all objects of a kind.
func (r reconciler) every(ctx context.Context, list client.ObjectList, options ...client.ListOption) (keys []client.ObjectKey) {
	_ = r.List(ctx, list, append(options, client.UnsafeDisableDeepCopy)...) // a cache that has started cannot fail
	_ = meta.EachListItem(list, func(object runtime.Object) error {
		keys = append(keys, client.ObjectKeyFromObject(object.(client.Object)))
		return nil
	})
	return keys
}
