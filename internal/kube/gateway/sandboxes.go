package gateway

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
)

// Get implements service.Sandboxes.
func (g *Gateway) Get(ctx context.Context, id string) (api.Sandbox, error) {
	s, err := g.find(ctx, id)
	if err != nil {
		return api.Sandbox{}, err
	}
	m, vm, err := g.cluster.Locate(ctx, s)
	if api.HasCode(err, api.CodeSandboxLost) {
		return describeFromObject(s, err), nil
	} else if err == nil {
		vm, err = m.Get(ctx, vm.ID)
	}
	return withObjectName(vm, s), err
}

// List implements service.Sandboxes. If a sandbox's node does not answer, the sandbox is listed in its last known state, and its Reason says why.
func (g *Gateway) List(ctx context.Context) ([]api.Sandbox, error) {
	var objects v1alpha1.SandboxList
	if err := g.cluster.List(ctx, &objects, inOwnNamespace(ctx), client.UnsafeDisableDeepCopy); err != nil {
		return nil, err
	}
	answers, _ := cluster.Gather(g.hosting(objects.Items), func(m *fleet.Member) ([]api.Sandbox, error) { return m.List(ctx) })
	running, heard := map[string]api.Sandbox{}, map[string]bool{}
	for m, vms := range answers {
		heard[m.Name] = true
		for _, vm := range vms {
			running[vm.ID] = vm
		}
	}
	list := []api.Sandbox{}
	for _, s := range objects.Items {
		status := cluster.StatusOf(&s)
		if vm, found := running[status.ID]; found && vm.Org == s.Namespace {
			list = append(list, withObjectName(vm, &s))
		} else if heard[status.Node] && status.Phase != string(api.PhaseLost) {
			continue
		} else if _, _, err := g.cluster.Locate(ctx, &s); api.HasCode(err, api.CodeSandboxLost) || api.HasCode(err, api.CodeUnreachable) {
			list = append(list, describeFromObject(&s, err))
		}
	}
	slices.SortFunc(list, func(a, b api.Sandbox) int { return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID)) })
	return list, nil
}

// hosting returns the members that answer and that run at least one of these sandboxes.
func (g *Gateway) hosting(sandboxes []v1alpha1.Sandbox) []*fleet.Member {
	nodes := map[string]bool{}
	for _, s := range sandboxes {
		nodes[cluster.StatusOf(&s).Node] = true
	}
	return slices.DeleteFunc(g.cluster.Fleet.Answering(), func(m *fleet.Member) bool { return !nodes[m.Name] })
}

// Terminate implements service.Sandboxes. An object that a user applied is kept, and its status shows that the sandbox ended.
// If it were deleted, the next apply would start the sandbox again.
func (g *Gateway) Terminate(ctx context.Context, id string, request api.TerminateRequest) (api.Commit, error) {
	s, err := g.find(ctx, id)
	if err != nil {
		return api.Commit{}, err
	}
	_, vm, err := g.cluster.Locate(ctx, s)
	switch {
	case api.HasCode(err, api.CodeSandboxLost):
		// Delete the object. Its claim then gets no replacement, and if the VM turns up again it is swept as an orphan.
		notice := noticeNodeLost
		if cluster.IsLostForGood(err) {
			notice = noticeGone
		}
		return api.Commit{Unchanged: true, Notice: notice}, cluster.Explain(g.cluster.Remove(ctx, s))
	case vm.Phase == api.PhaseLost:
		if err := g.cluster.MarkTerminated(ctx, s); err != nil {
			return api.Commit{}, err
		}
	}
	done, err := g.cluster.Terminate(ctx, s, request)
	if err == nil && cluster.MadeByGateway(s) {
		_ = g.cluster.Remove(context.WithoutCancel(ctx), s) // if this fails, the reconciler removes the object
	}
	return done, err
}

// The notices for terminating a lost sandbox whose files are out of reach.
const (
	noticeNodeLost = "The sandbox's node is lost, so nothing was committed. " +
		"If the node comes back, the files of the sandbox's workspace are saved as a revision that is not the head."
	noticeGone = "The VM was lost and its node no longer has its files, so nothing was committed."
)

// Authenticate implements service.Guests.
func (g *Gateway) Authenticate(ctx context.Context, token string) (api.Sandbox, error) {
	id, _, _ := strings.Cut(strings.TrimPrefix(token, service.SandboxTokenPrefix), "_")
	// Accept only an id. The caller is not authenticated yet, and must not learn whether a guessed name exists.
	if strings.Contains(id, api.OrgSeparator) {
		return api.Sandbox{}, service.NoSandbox("")
	}
	return g.changeSandbox(ctx, id, func(at located) (api.Sandbox, error) {
		if opened, err := at.Opens(ctx, token); err != nil || opened != at.vm.ID {
			return api.Sandbox{}, cmp.Or(err, service.NoSandbox(""))
		}
		return at.vm, nil
	})
}

// Logs implements service.Sandboxes.
func (g *Gateway) Logs(ctx context.Context, id string) ([]byte, error) {
	return onNode(ctx, g, id, func(at located) ([]byte, error) { return at.Logs(ctx, at.vm.ID) })
}

// SetTTL implements service.Sandboxes.
func (g *Gateway) SetTTL(ctx context.Context, id string, seconds int64) (api.Sandbox, error) {
	return g.changeSandbox(ctx, id, func(at located) (api.Sandbox, error) { return at.SetTTL(ctx, at.vm.ID, seconds) })
}

// SetMetadata implements service.Sandboxes.
func (g *Gateway) SetMetadata(ctx context.Context, id string, request api.MetadataRequest) (api.Sandbox, error) {
	return g.changeSandbox(ctx, id, func(at located) (api.Sandbox, error) { return at.SetMetadata(ctx, at.vm.ID, request) })
}

// GetNetwork implements service.Sandboxes.
func (g *Gateway) GetNetwork(ctx context.Context, id string) (api.NetworkStatus, error) {
	return onNode(ctx, g, id, func(at located) (api.NetworkStatus, error) { return at.GetNetwork(ctx, at.vm.ID) })
}

// SetNetwork implements service.Sandboxes.
func (g *Gateway) SetNetwork(ctx context.Context, id string, network api.Network) (api.NetworkStatus, error) {
	return onNode(ctx, g, id, func(at located) (api.NetworkStatus, error) {
		return at.SetNetwork(g.cluster.ActIn(ctx, at.vm.Org), at.vm.ID, network)
	})
}

// Pause implements service.Sandboxes.
func (g *Gateway) Pause(ctx context.Context, id string) (api.Sandbox, error) {
	return g.changeSandbox(ctx, id, func(at located) (api.Sandbox, error) {
		defer g.cluster.Fleet.Refresh(ctx, at.Member) // so that the next call of Guest sees that the sandbox is paused
		return at.Pause(ctx, at.vm.ID)
	})
}

// Resume implements service.Sandboxes.
func (g *Gateway) Resume(ctx context.Context, id string, request api.ResumeRequest) (api.Sandbox, error) {
	return g.restart(ctx, id, func(at located) (api.Sandbox, error) { return at.Resume(ctx, at.vm.ID, request) })
}

// Rollback implements service.Checkpoints.
func (g *Gateway) Rollback(ctx context.Context, id string, request api.RollbackRequest) (api.Sandbox, error) {
	return g.restart(ctx, id, func(at located) (api.Sandbox, error) { return at.Rollback(ctx, at.vm.ID, request) })
}

// restart is changeSandbox for a call that gives a sandbox a new VM. A lost sandbox counts towards no quota, so it must first fit again.
func (g *Gateway) restart(ctx context.Context, id string, call func(at located) (api.Sandbox, error)) (api.Sandbox, error) {
	return g.changeSandbox(ctx, id, func(at located) (restarted api.Sandbox, err error) {
		if at.vm.Phase != api.PhaseLost || at.vm.Key != service.CallerOf(ctx).Key {
			return call(at)
		}
		running := at.vm
		running.Phase = api.PhaseReady
		err = g.withinQuota(ctx, []api.Sandbox{running}, func() (err error) {
			restarted, err = call(at)
			return err
		})
		return restarted, err
	})
}
