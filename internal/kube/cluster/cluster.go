// Package cluster does on a cluster's nodes what both the reconcilers and the gateway need done.
//
// Objects say what should be, and nodes report what is. On a node, each name has its namespace as its org.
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

// Cluster is safe for concurrent use. Only the leader has one, so its own locks are enough.
type Cluster struct {
	// Client reads from a cache, but for Secrets. Live never does.
	client.Client
	Live      client.Reader
	Fleet     *fleet.Fleet
	Telemetry *telemetry.Telemetry
	Log       *slog.Logger

	// templates and workspaces have a turn for each qualified name.
	templates, workspaces keylock.Locks
	// settled holds the digest that each workspace's copies were left with.
	settled sync.Map
	// moved holds the bytes of each template's latest copy.
	moved  sync.Map
	claims claims
}

// Allows reports whether a namespace has one of the operator's labels.
func (c *Cluster) Allows(ctx context.Context, namespace, label string) bool {
	var found corev1.Namespace
	return c.Get(ctx, client.ObjectKey{Name: namespace}, &found) == nil && found.Labels[label] == "true"
}

// ActIn returns a context whose calls are made for a namespace, by the same key if they had one.
func (c *Cluster) ActIn(ctx context.Context, namespace string) context.Context {
	caller := service.CallerOf(ctx)
	caller.Org, caller.PublicOnly = namespace, caller.PublicOnly || !c.Allows(ctx, namespace, v1alpha1.LabelPrivateNetwork)
	return service.As(ctx, caller)
}

// asOperator is for calls that move things between nodes, which no org may ask for itself.
func asOperator(ctx context.Context) context.Context { return service.As(ctx, service.Caller{}) }

// Gather calls every member at once, and returns what those gave that did not fail.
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
