package cluster

import (
	"cmp"
	"context"
	"slices"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
)

// Fork creates a sandbox's children on the parent's node. If that node is full or cordoned, all the children go to one other
// node, which pulls the chunks that it lacks.
func (c *Cluster) Fork(ctx context.Context, parent *v1alpha1.Sandbox, request api.ForkRequest, attempt Attempt) (placed Placed, _ error) {
	home, described, err := c.Locate(ctx, parent)
	if err != nil {
		return placed, err
	}
	placed = Placed{Node: home.Name, Pool: parent.Labels[v1alpha1.LabelPool], Parent: parent.Name}
	full := api.NewError(api.CodeNoCapacity, "no room on the parent's node", home.Name+" is cordoned", "Uncordon that node, or add a node.")
	if attempt.First == home.Name || attempt.First == "" && home.Node != nil && !home.Node.Spec.Unschedulable {
		if placed.ForkResult, err = home.ForkHere(ctx, described.ID, request, attempt.Key); !api.HasCode(err, api.CodeNoCapacity) {
			return placed, err
		}
		full = api.AsError(err)
	}
	if attempt.First == home.Name {
		attempt.First = ""
	}
	others, err := c.withFirst(ctx, c.otherNodes(ctx, parent, home), attempt)
	if err != nil || len(others) == 0 {
		return placed, cmp.Or[error](err, full)
	}
	err = c.forkAcross(ctx, home, described, others, request, attempt, &placed)
	if api.HasCode(err, api.CodeNoCapacity) {
		api.AsError(err).Cause = home.Name + ": " + full.Error() + "; " + api.AsError(err).Cause
	}
	return placed, err
}

// RepeatFork repeats the fork that made a child, on the child's node. That node remembers the fork even after the parent has ended.
// parent is the id or the qualified name that the repeated request gives. If the child is gone or has another parent, isRepeat is false.
func (c *Cluster) RepeatFork(ctx context.Context, parent string, child *v1alpha1.Sandbox, request api.ForkRequest, key string) (_ Placed, isRepeat bool, _ error) {
	m, vm, err := c.Locate(ctx, child)
	if api.HasCode(err, api.CodeUnreachable) {
		return Placed{}, true, err
	}
	status := StatusOf(child)
	childExists := err == nil
	sameParent := parent == vm.Parent || parent == Qualify(client.ObjectKey{Namespace: child.Namespace, Name: status.Parent})
	if !childExists || vm.Parent == "" || !sameParent {
		return Placed{}, false, nil
	}
	placed := Placed{Node: m.Name, Pool: child.Labels[v1alpha1.LabelPool], Parent: status.Parent, Moved: status.MovedBytes}
	placed.ForkResult, err = m.ForkHere(ctx, vm.Parent, request, key)
	return placed, true, err
}

// otherNodes returns the members other than home on which a sandbox's memory can be restored.
func (c *Cluster) otherNodes(ctx context.Context, s *v1alpha1.Sandbox, home *fleet.Member) []*fleet.Member {
	var pool v1alpha1.SandboxPool
	_ = c.Get(ctx, client.ObjectKey{Namespace: s.Namespace, Name: s.Labels[v1alpha1.LabelPool]}, &pool) // without a pool, any node will do
	members, _ := c.eligible(fleet.Requirements{Emulation: true, Selector: pool.Spec.NodeSelector})
	return slices.DeleteFunc(members, func(m *fleet.Member) bool { return m.Name == home.Name || m.Hardware() != home.Hardware() })
}

// forkAcross takes a temporary checkpoint of the parent, the fork point, and starts the children from it on one of the other nodes.
func (c *Cluster) forkAcross(ctx context.Context, home *fleet.Member, parent api.Sandbox, others []*fleet.Member, request api.ForkRequest, attempt Attempt, placed *Placed) error {
	point, err := home.ForkPoint(ctx, parent.ID, request)
	if err != nil {
		return err
	}
	defer c.removeForkPoint(ctx, home, point.Checkpoint)
	return c.tryEach(ctx, others, preferences{first: attempt.First, template: parent.Template, count: request.Count()}, func(m *fleet.Member) (err error) {
		// Copy the whole template too, so that later forks and claims on that node share its pages.
		if t, missing := c.FindTemplate(ctx, KeyOf(parent.Template)); missing == nil {
			copied, _ := c.CopyTemplate(ctx, t, m) // the fork point has all that the children need
			placed.Moved = copied.MovedBytes
		}
		if parent.Workspace != "" {
			if err := c.BringWorkspace(ctx, KeyOf(parent.Workspace), m, home); err != nil {
				return err
			}
		}
		defer c.removeForkPoint(ctx, m, point.Checkpoint)
		moved, err := m.PullCheckpoint(ctx, home.Peer(), point.Checkpoint)
		if err == nil {
			placed.ForkResult, err = m.ForkPulled(ctx, point.Checkpoint, request, attempt.Key)
		}
		placed.Node, placed.Moved, placed.PauseMS = m.Name, placed.Moved+moved, point.PauseMS
		return err
	})
}

func (c *Cluster) removeForkPoint(ctx context.Context, m *fleet.Member, point string) {
	ctx, cancel := context.WithTimeout(asOperator(context.WithoutCancel(ctx)), time.Minute)
	defer cancel()
	if err := IgnoreNotFound(m.RemoveCheckpoint(ctx, point)); err != nil {
		c.Log.Warn("cannot remove a fork point; its node will clean it up", "node", m.Name, "error", err)
	}
}
