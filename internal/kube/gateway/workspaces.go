package gateway

import (
	"cmp"
	"context"
	"io"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

// Bind implements service.Workspaces.
func (g *Gateway) Bind(ctx context.Context, id string, request api.BindRequest) (api.Sandbox, error) {
	return g.changeSandbox(ctx, id, func(at located) (api.Sandbox, error) {
		key := cluster.KeyOf(request.Workspace)
		if key.Namespace != at.vm.Org {
			return api.Sandbox{}, api.Invalid("workspace", "it is not in the sandbox's namespace", "Give a workspace in the sandbox's namespace, and name that namespace.")
		} else if err := g.cluster.BringWorkspace(ctx, key, at.Member); err != nil {
			return api.Sandbox{}, err
		}
		return at.Bind(g.cluster.ActIn(ctx, key.Namespace), at.vm.ID, request)
	})
}

// Commit implements service.Workspaces.
func (g *Gateway) Commit(ctx context.Context, id string, request api.CommitRequest) (api.Commit, error) {
	return onNode(ctx, g, id, func(at located) (api.Commit, error) {
		done, err := at.Commit(g.cluster.ActIn(ctx, at.vm.Org), at.vm.ID, request)
		g.cluster.ReplicateCommit(ctx, at.Member, &done)
		return done, err
	})
}

// CreateWorkspace implements service.Workspaces.
func (g *Gateway) CreateWorkspace(ctx context.Context, name string) (api.Workspace, error) {
	key, err := keyFor(name)
	if err != nil {
		return api.Workspace{}, err
	}
	w := &v1alpha1.Workspace{ObjectMeta: cluster.Meta(key)}
	cluster.Adopt(w)
	err = g.cluster.Add(ctx, w)
	return describeWorkspace(w), cluster.Explain(err)
}

func describeWorkspace(w *v1alpha1.Workspace) api.Workspace {
	return api.Workspace{Name: cluster.NameOf(w), Head: w.Status.Head, Revisions: int(w.Status.Revisions), Resumable: w.Status.Resumable, CreatedAt: w.CreationTimestamp.UTC()}
}

// GetWorkspace implements service.Workspaces.
func (g *Gateway) GetWorkspace(ctx context.Context, name string) (api.Workspace, error) {
	w, err := g.cluster.FindWorkspace(ctx, cluster.KeyOf(name))
	return describeWorkspace(w), err
}

// ListWorkspaces implements service.Workspaces.
func (g *Gateway) ListWorkspaces(ctx context.Context) ([]api.Workspace, error) {
	var all v1alpha1.WorkspaceList
	err := g.cluster.List(ctx, &all, inOwnNamespace(ctx))
	list := []api.Workspace{}
	for _, w := range all.Items {
		list = append(list, describeWorkspace(&w))
	}
	slices.SortFunc(list, func(a, b api.Workspace) int { return cmp.Compare(a.Name, b.Name) })
	return list, err
}

// RemoveWorkspace implements service.Workspaces.
func (g *Gateway) RemoveWorkspace(ctx context.Context, name string) error {
	key := cluster.KeyOf(name)
	w, err := g.cluster.FindWorkspace(ctx, key)
	if err != nil {
		return err
	}
	if err := g.cluster.CheckUnbound(ctx, key); err != nil {
		return err
	}
	if err = g.cluster.Remove(ctx, w); err == nil {
		err = g.cluster.DropWorkspace(ctx, key)
	}
	if err == nil {
		g.cluster.AwaitGone(ctx, w)
	}
	return cluster.Explain(err)
}

// ListRevisions implements service.Workspaces.
func (g *Gateway) ListRevisions(ctx context.Context, name string) (log []api.Revision, err error) {
	err = g.cluster.WithWorkspace(ctx, cluster.KeyOf(name), func(w *cluster.Workspace) (err error) {
		log, err = w.History(ctx)
		return err
	})
	return log, err
}

// holders returns the members that have a complete copy of a workspace.
// It releases the workspace's lock before it returns, because reads do not need the lock and may take long.
func (g *Gateway) holders(ctx context.Context, name string) (holders []*fleet.Member, err error) {
	err = g.cluster.WithWorkspace(ctx, cluster.KeyOf(name), func(w *cluster.Workspace) error {
		holders = w.Holders
		return nil
	})
	return holders, err
}

// onHolder runs call on a member that has a complete copy of a workspace.
func onHolder[T any](ctx context.Context, g *Gateway, name string, call func(*fleet.Member) (T, error)) (none T, _ error) {
	holders, err := g.holders(ctx, name)
	if err != nil {
		return none, err
	}
	return call(holders[0])
}

// GetRevision implements service.Workspaces.
func (g *Gateway) GetRevision(ctx context.Context, name, revision string) (found api.Revision, _ error) {
	holders, err := g.holders(ctx, name)
	if err != nil {
		return found, err
	}
	answers, err := cluster.Gather(holders, func(m *fleet.Member) (api.Revision, error) { return m.GetRevision(ctx, name, revision) })
	if len(answers) == 0 {
		return found, err
	}
	for _, answer := range answers {
		// Only the node that has the revision's snapshot knows that the revision is resumable.
		if !found.Resumable {
			found = answer
		}
	}
	return found, nil
}

// DiffRevision implements service.Workspaces.
func (g *Gateway) DiffRevision(ctx context.Context, name, revision, against string) (api.Diff, error) {
	return onHolder(ctx, g, name, func(m *fleet.Member) (api.Diff, error) { return m.DiffRevision(ctx, name, revision, against) })
}

// ExportFiles implements service.Workspaces.
func (g *Gateway) ExportFiles(ctx context.Context, name, revision string, archive io.Writer) error {
	_, err := onHolder(ctx, g, name, func(m *fleet.Member) (struct{}, error) {
		return struct{}{}, m.ExportFiles(ctx, name, revision, archive)
	})
	return err
}

// PushRevision implements service.Workspaces.
func (g *Gateway) PushRevision(ctx context.Context, name, revision string, request api.RevisionPushRequest) (api.GitPush, error) {
	return onHolder(ctx, g, name, func(m *fleet.Member) (api.GitPush, error) {
		pushed, err := m.PushRevision(g.cluster.ActIn(ctx, cluster.KeyOf(name).Namespace), name, revision, request)
		_ = g.cluster.BringWorkspace(ctx, cluster.KeyOf(name), m) // if this fails, the other copies learn of the push a moment later
		return pushed, err
	})
}

// ImportFiles implements service.Workspaces.
func (g *Gateway) ImportFiles(ctx context.Context, name, message string, archive io.Reader) (api.Commit, error) {
	return onHolder(ctx, g, name, func(m *fleet.Member) (api.Commit, error) {
		done, err := m.ImportFiles(ctx, name, message, archive)
		if err != nil || done.Unchanged {
			return done, err
		}
		done.Notice = ""
		return done, g.makeHead(ctx, m, done.Revision)
	})
}

// makeHead makes a new revision on m its workspace's head on every copy, even if something else was committed meanwhile.
func (g *Gateway) makeHead(ctx context.Context, m *fleet.Member, revision *api.Revision) error {
	ctx = context.WithoutCancel(ctx)
	return g.cluster.WithWorkspace(ctx, cluster.KeyOf(revision.Workspace), func(w *cluster.Workspace) error {
		err := w.Sync(ctx, revision.ID, m)
		revision.Head = w.Object.Status.Head == revision.ID
		return err
	}, m)
}

// Branch implements service.Workspaces.
func (g *Gateway) Branch(ctx context.Context, name string, request api.BranchRequest) (api.Revision, error) {
	into := cmp.Or(request.Into, name)
	if cluster.KeyOf(into).Namespace != cluster.KeyOf(name).Namespace {
		return api.Revision{}, api.Invalid("workspace", "the source and the destination are in different namespaces",
			"Export the files from one workspace, and import them into the other.")
	}
	return onHolder(ctx, g, name, func(m *fleet.Member) (api.Revision, error) {
		// Look the revision up first, so that a missing revision does not leave a new, empty workspace behind.
		source, err := m.GetRevision(ctx, name, request.Revision)
		if err != nil {
			return api.Revision{}, err
		} else if _, err := g.CreateWorkspace(ctx, into); err != nil && !api.HasCode(err, api.CodeConflict) {
			return api.Revision{}, err
		} else if err := g.cluster.BringWorkspace(ctx, cluster.KeyOf(into), m); err != nil {
			return api.Revision{}, err
		}
		made, err := m.Branch(ctx, name, api.BranchRequest{Revision: source.ID, Into: into})
		if err == nil {
			err = g.makeHead(ctx, m, &made)
		}
		return made, err
	})
}
