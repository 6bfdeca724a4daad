// Package gateway implements service.Service for a whole cluster, so the controller serves the same /v1 API as a single daemon.
// Each org is a Kubernetes namespace. The package also authenticates callers who come through the Kubernetes API server.
package gateway

import (
	"context"
	"slices"
	"strings"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/keylock"
)

// Gateway writes the same Kubernetes objects that users may write.
// It then does the reconciler's work for them at once, so that no caller waits for a reconciler.
type Gateway struct {
	cluster *cluster.Cluster
	// requests has a lock for each idempotency key. quotas has a lock for each API key that has a quota.
	requests, quotas keylock.Locks
}

var _ service.Service = (*Gateway)(nil)

// New returns the Gateway for a cluster.
func New(c *cluster.Cluster) *Gateway { return &Gateway{cluster: c} }

// keyFor checks the qualified name of an object that is to be created, and splits it into namespace and name.
// Only a name that the operator gave can lack a namespace.
func keyFor(qualified string) (client.ObjectKey, error) {
	key := cluster.KeyOf(qualified)
	if err := api.CheckQualifiedName(qualified); err != nil {
		return key, err
	} else if key.Namespace == "" {
		return key, noNamespace()
	}
	return key, nil
}

func noNamespace() error {
	return api.Invalid("request", "it names no namespace", "Give a namespace, for example with -n.")
}

// inOwnNamespace limits a list to the caller's namespace. The operator's lists cover every namespace.
func inOwnNamespace(ctx context.Context) client.ListOption {
	return client.InNamespace(service.CallerOf(ctx).Org)
}

// find returns the Sandbox object of a sandbox, by its id or its qualified name.
func (g *Gateway) find(ctx context.Context, id string) (*v1alpha1.Sandbox, error) {
	if strings.Contains(id, api.OrgSeparator) {
		s := &v1alpha1.Sandbox{}
		if key := cluster.KeyOf(id); !service.CallerOf(ctx).Sees(key.Namespace) || g.cluster.Get(ctx, key, s) != nil {
			return nil, service.NoSandbox(id)
		}
		return s, nil
	}
	// Anybody can create an object that claims somebody else's VM. If several objects claim this id, prefer the object whose claim the node confirms.
	claimants := slices.DeleteFunc(g.cluster.Indexed(ctx, cluster.IndexID, id), func(s v1alpha1.Sandbox) bool { return !service.CallerOf(ctx).Sees(s.Namespace) })
	for i, s := range claimants {
		if i == len(claimants)-1 {
			return s.DeepCopy(), nil
		} else if _, _, err := g.cluster.Locate(ctx, &s); err == nil {
			return s.DeepCopy(), nil
		}
	}
	return nil, service.NoSandbox(id)
}

// located is a sandbox and the node that runs it. The node answers, and the embedded Member calls it.
type located struct {
	*fleet.Member
	object *v1alpha1.Sandbox
	vm     api.Sandbox
}

// onNode finds a sandbox and its node, and passes both to call.
func onNode[T any](ctx context.Context, g *Gateway, id string, call func(at located) (T, error)) (none T, err error) {
	var at located
	if at.object, err = g.find(ctx, id); err != nil {
		return none, err
	}
	if at.Member, at.vm, err = g.cluster.Locate(ctx, at.object); err != nil {
		return none, err
	}
	return call(at)
}

// changeSandbox is onNode for a call that returns the sandbox's description. It adds the sandbox's name to that description.
func (g *Gateway) changeSandbox(ctx context.Context, id string, call func(at located) (api.Sandbox, error)) (api.Sandbox, error) {
	return onNode(ctx, g, id, func(at located) (api.Sandbox, error) {
		vm, err := call(at)
		return withObjectName(vm, at.object), err
	})
}

// withObjectName gives a sandbox the name of its object, unless that name is just the id.
// A node does not know the names of forked sandboxes, and may still know a lost sandbox by a name that the sandbox has given up.
func withObjectName(vm api.Sandbox, s *v1alpha1.Sandbox) api.Sandbox {
	vm.Name = ""
	if s.Name != vm.ID {
		vm.Name = cluster.NameOf(s)
	}
	return vm
}

// describeFromObject describes a sandbox from its object alone, for when its node is lost or unreachable.
func describeFromObject(s *v1alpha1.Sandbox, why error) api.Sandbox {
	status := cluster.StatusOf(s)
	vm := api.Sandbox{
		ID: status.ID, Phase: api.Phase(status.Phase), Isolation: api.Isolation(status.Isolation), Org: s.Namespace,
		CreatedAt: s.CreationTimestamp.UTC(), Reason: api.AsError(why).Cause,
	}
	if api.HasCode(why, api.CodeSandboxLost) {
		vm.Phase = api.PhaseLost
	} else if vm.Phase != api.PhasePaused {
		vm.Phase = api.PhaseReady
	}
	if pool := s.Spec.Source.PoolRef; pool != nil {
		vm.Pool = cluster.Qualify(client.ObjectKey{Namespace: s.Namespace, Name: pool.Name})
	}
	return withObjectName(vm, s)
}

// remove deletes an object, and waits until it is gone from the cache.
func (g *Gateway) remove(ctx context.Context, object client.Object) error {
	err := g.cluster.Remove(ctx, object)
	if err == nil {
		g.cluster.AwaitGone(ctx, object)
	}
	return cluster.Explain(err)
}

// reference turns a qualified name into a reference within its own namespace.
func reference(name string) *v1alpha1.Reference {
	return &v1alpha1.Reference{Name: cluster.KeyOf(name).Name}
}
