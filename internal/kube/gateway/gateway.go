// Package gateway is a cluster's service.Service: the same /v1 as one daemon's, over all nodes. An org is a namespace.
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

// Gateway writes the same objects that users may write, and then does at once what a reconciler would, so that no caller waits for one.
type Gateway struct {
	cluster *cluster.Cluster
	// requests has a turn for each idempotency key, and quotas for each API key that has one.
	requests, quotas keylock.Locks
}

var _ service.Service = (*Gateway)(nil)

// New returns that of a cluster.
func New(c *cluster.Cluster) *Gateway { return &Gateway{cluster: c} }

// keyFor reads the name of something that is to be made. Only the operator's can lack a namespace.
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
	return api.Invalid("request", "it names no namespace", "Give one, as with -n.")
}

func inOwnNamespace(ctx context.Context) client.ListOption {
	return client.InNamespace(service.CallerOf(ctx).Org)
}

// find returns the object of a sandbox, by its id or its qualified name.
func (g *Gateway) find(ctx context.Context, id string) (*v1alpha1.Sandbox, error) {
	if strings.Contains(id, api.OrgSeparator) {
		s := &v1alpha1.Sandbox{}
		if key := cluster.KeyOf(id); !service.CallerOf(ctx).Sees(key.Namespace) || g.cluster.Get(ctx, key, s) != nil {
			return nil, service.NoSandbox(id)
		}
		return s, nil
	}
	// Anybody can make an object that names somebody else's VM.
	claimants := slices.DeleteFunc(g.cluster.Indexed(ctx, cluster.IndexID, id), func(s v1alpha1.Sandbox) bool { return !service.CallerOf(ctx).Sees(s.Namespace) })
	for i, s := range claimants {
		if i == len(claimants)-1 {
			return s.DeepCopy(), nil
		} else if _, _, err := g.cluster.Reach(ctx, &s); err == nil {
			return s.DeepCopy(), nil
		}
	}
	return nil, service.NoSandbox(id)
}

// located is a sandbox whose node answers.
type located struct {
	*fleet.Member
	object *v1alpha1.Sandbox
	vm     api.Sandbox
}

// on runs call on the node of a sandbox.
func on[T any](ctx context.Context, g *Gateway, id string, call func(at located) (T, error)) (none T, err error) {
	var at located
	if at.object, err = g.find(ctx, id); err != nil {
		return none, err
	}
	if at.Member, at.vm, err = g.cluster.Reach(ctx, at.object); err != nil {
		return none, err
	}
	return call(at)
}

// describing is on for a call that describes the sandbox.
func (g *Gateway) describing(ctx context.Context, id string, call func(at located) (api.Sandbox, error)) (api.Sandbox, error) {
	return on(ctx, g, id, func(at located) (api.Sandbox, error) {
		vm, err := call(at)
		return named(vm, at.object), err
	})
}

// named gives a VM the name of its object. A node knows none for a fork.
func named(vm api.Sandbox, s *v1alpha1.Sandbox) api.Sandbox {
	if s.Name != vm.ID {
		vm.Name = cluster.NameOf(s)
	}
	return vm
}

// fromObject describes a sandbox that its node cannot.
func fromObject(s *v1alpha1.Sandbox, why error) api.Sandbox {
	status := cluster.StatusOf(s)
	vm := api.Sandbox{ID: status.ID, Phase: api.Phase(status.Phase), Isolation: api.Isolation(status.Isolation), Org: s.Namespace, CreatedAt: s.CreationTimestamp.UTC(), Reason: api.AsError(why).Cause}
	if api.HasCode(why, api.CodeSandboxLost) {
		vm.Phase = api.PhaseLost
	} else if vm.Phase != api.PhasePaused {
		vm.Phase = api.PhaseReady
	}
	if pool := s.Spec.Source.PoolRef; pool != nil {
		vm.Pool = cluster.Qualify(client.ObjectKey{Namespace: s.Namespace, Name: pool.Name})
	}
	return named(vm, s)
}

func (g *Gateway) remove(ctx context.Context, object client.Object) error {
	err := g.cluster.Remove(ctx, object)
	if err == nil {
		g.cluster.AwaitGone(ctx, object)
	}
	return cluster.Explain(err)
}

func reference(name string) *v1alpha1.Reference {
	return &v1alpha1.Reference{Name: cluster.KeyOf(name).Name}
}
