// Package cluster holds the operations that the reconcilers and the gateway share: placing sandboxes on nodes, building and
// copying templates, replicating workspaces, and reading and writing the Kubernetes objects for all of these.
//
// Objects hold the desired state, and nodes report the actual state. A "member" is a node as package fleet last saw it. On a
// node, an object's namespace is its org, so its name there is NAME@NAMESPACE (see Qualify).
package cluster

import (
	"context"
	"log/slog"
	"sync"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/util/keylock"
)

// Cluster combines the Kubernetes API with the fleet of nodes. It is safe for concurrent use.
// Only the leading controller has a Cluster, so in-process locks are enough.
type Cluster struct {
	// Client reads everything except Secrets from a cache. Live always reads from the API server.
	client.Client
	Live      client.Reader
	Fleet     *fleet.Fleet
	Telemetry *telemetry.Telemetry
	Log       *slog.Logger

	// templates and workspaces hold one lock for each qualified name.
	templates, workspaces keylock.Locks
	// synced maps each workspace to the digest that its copies had after the last complete sync.
	synced sync.Map
	// moved maps each template to the bytes that its latest copy fetched.
	moved   sync.Map
	pending pendingCreates
}

// Allows reports whether the operator has set a label to "true" on a namespace.
func (c *Cluster) Allows(ctx context.Context, namespace, label string) bool {
	var found corev1.Namespace
	return c.Get(ctx, client.ObjectKey{Name: namespace}, &found) == nil && found.Labels[label] == "true"
}

// ActIn returns a context whose calls to nodes are made on behalf of a namespace. It keeps the caller's API key, if there is one.
func (c *Cluster) ActIn(ctx context.Context, namespace string) context.Context {
	caller := service.CallerOf(ctx)
	caller.Org, caller.PublicOnly = namespace, caller.PublicOnly || !c.Allows(ctx, namespace, v1alpha1.LabelPrivateNetwork)
	return service.As(ctx, caller)
}

// asOperator returns a context with the operator's rights. Calls that move data between nodes need them, since no org may make those calls.
func asOperator(ctx context.Context) context.Context { return service.As(ctx, service.Caller{}) }

// Gather calls all members in parallel, and returns the results of the calls that succeeded.
// If any call failed it also returns one of the errors, preferring an error other than not_found.
func Gather[T any](members []*fleet.Member, call func(*fleet.Member) (T, error)) (results map[*fleet.Member]T, failure error) {
	var mu sync.Mutex
	var calls sync.WaitGroup
	results = map[*fleet.Member]T{}
	for _, m := range members {
		calls.Go(func() {
			result, err := call(m)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				results[m] = result
			} else if failure == nil || api.HasCode(failure, api.CodeNotFound) {
				failure = err
			}
		})
	}
	calls.Wait()
	return results, failure
}
