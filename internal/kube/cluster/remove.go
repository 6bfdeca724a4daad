package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
)

// DropWorkspace removes the nodes' copies of a workspace whose object is being deleted or is gone, and then its finalizer.
// A node that does not answer has its copy removed when it comes back.
func (c *Cluster) DropWorkspace(ctx context.Context, key client.ObjectKey) error {
	unlock, err := c.workspaces.Lock(ctx, Qualify(key))
	if err != nil {
		return err
	}
	defer unlock()
	var w v1alpha1.Workspace
	if err := c.Live.Get(ctx, key, &w); client.IgnoreNotFound(err) != nil || err == nil && w.DeletionTimestamp == nil {
		return err
	} else if err := c.CheckUnbound(ctx, key); err != nil {
		return err
	}
	c.synced.Delete(Qualify(key))
	_, err = Gather(c.holdersOf(key), func(m *fleet.Member) (struct{}, error) {
		defer c.Fleet.Refresh(ctx, m)
		return struct{}{}, IgnoreNotFound(m.RemoveWorkspace(ctx, Qualify(key)))
	})
	if err != nil || w.UID == "" {
		return err
	}
	return client.IgnoreNotFound(c.PatchLatestSpec(ctx, &w, func() { controllerutil.RemoveFinalizer(&w, v1alpha1.Finalizer) }))
}

// CheckUnbound returns an error if a sandbox is bound to the workspace, or may be bound to it on a node that is briefly unreachable.
func (c *Cluster) CheckUnbound(ctx context.Context, key client.ObjectKey) error {
	for _, m := range c.Fleet.All() {
		if m.Answers() || m.Lost() {
			continue
		}
		var w v1alpha1.Workspace
		if c.Get(ctx, key, &w) == nil && (slices.Contains(w.Status.Nodes, m.Name) || len(c.Indexed(ctx, IndexNode, m.Name)) > 0) {
			return m.Err()
		}
	}
	_, _ = Gather(c.holdersOf(key), func(m *fleet.Member) (*fleet.Member, error) { return c.Fleet.Refresh(ctx, m), nil })
	if bound := c.boundTo(ctx, Qualify(key)); bound != nil {
		return api.NewError(api.CodeConflict, fmt.Sprintf("cannot remove the workspace %q", key.Name), "the sandbox "+slices.Min(bound)+" is bound to it", "Terminate that sandbox first.")
	}
	return nil
}

// boundTo returns the sandboxes that are bound to a workspace, given by its qualified name.
// A lost sandbox counts, because its last commit is still to come.
func (c *Cluster) boundTo(ctx context.Context, workspace string) (sandboxes []string) {
	for _, m := range c.Fleet.Answering() {
		for id, resident := range m.Report.Sandboxes {
			if resident.Workspace != workspace {
				continue
			}
			name := id
			if s := c.ObjectOf(ctx, resident.Sandbox); s != nil {
				name = s.Name
			}
			sandboxes = append(sandboxes, name)
		}
	}
	return sandboxes
}

// holdersOf returns the answering members that have a copy of a workspace.
func (c *Cluster) holdersOf(key client.ObjectKey) []*fleet.Member {
	return slices.DeleteFunc(c.Fleet.Answering(), func(m *fleet.Member) bool { return m.Report.Workspaces[Qualify(key)] == "" })
}

// DropTemplate removes a template whose object is gone from every node, along with the spares of its pools.
func (c *Cluster) DropTemplate(ctx context.Context, key client.ObjectKey) error {
	name := Qualify(key)
	return c.WithTemplate(ctx, key, func() error {
		if err := c.Live.Get(ctx, key, &v1alpha1.SandboxTemplate{}); !apierrors.IsNotFound(err) {
			return err
		}
		c.moved.Delete(name)
		holders := slices.DeleteFunc(c.Fleet.Answering(), func(m *fleet.Member) bool { return m.Report.Templates[name] == "" })
		_, err := Gather(holders, func(m *fleet.Member) (_ struct{}, err error) {
			defer c.Fleet.Refresh(ctx, m)
			for pool, held := range m.Report.Pools {
				if held.Template == name {
					err = errors.Join(err, IgnoreNotFound(m.RemovePool(ctx, pool)))
				}
			}
			if err != nil {
				return struct{}{}, err
			}
			return struct{}{}, IgnoreNotFound(m.RemoveTemplate(ctx, name))
		})
		return err
	})
}
