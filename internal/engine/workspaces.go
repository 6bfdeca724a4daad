package engine

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/workspace"
)

// CreateWorkspace implements service.Service.
func (e *Engine) CreateWorkspace(ctx context.Context, name string) (api.Workspace, error) {
	return e.workspaces.Create(ctx, name)
}

// GetWorkspace implements service.Service.
func (e *Engine) GetWorkspace(_ context.Context, name string) (api.Workspace, error) {
	return e.workspaces.Get(name)
}

// ListWorkspaces implements service.Service.
func (e *Engine) ListWorkspaces(context.Context) ([]api.Workspace, error) {
	return e.workspaces.List(), nil
}

// RemoveWorkspace implements service.Service.
func (e *Engine) RemoveWorkspace(ctx context.Context, name string) error {
	checkpoints, err := e.workspaces.Remove(ctx, name, func(remove func() error) error {
		// Under the lock, so that no sandbox is bound between the check and the removal.
		e.mu.Lock()
		defer e.mu.Unlock()
		user := ""
		for r := range e.reservations {
			if r.workspace == name {
				user = "that is being made"
			}
		}
		for _, s := range e.sandboxes {
			if s.Workspace.Name == name && (!s.lost() || len(s.Checkpoints) > 0) { // a rollback would revive it
				user = s.ID
			}
		}
		if user != "" {
			return api.NewError(api.CodeConflict, fmt.Sprintf("cannot remove the workspace %q", name), "the sandbox "+user+" is bound to it", "Terminate that first.")
		}
		return remove()
	})
	if e.dropEphemeral(checkpoints); err != nil {
		return err
	}
	for _, chunks := range e.stores() {
		if _, err := chunks.Collect(ctx); err != nil {
			e.Log.Warn("cannot collect garbage", "error", err)
		}
	}
	return nil
}

// ListRevisions implements service.Service.
func (e *Engine) ListRevisions(_ context.Context, name string) ([]api.Revision, error) {
	return e.workspaces.History(name)
}

// GetRevision implements service.Service.
func (e *Engine) GetRevision(ctx context.Context, name, revision string) (api.Revision, error) {
	return e.workspaces.Revision(ctx, name, revision)
}

// DiffRevision implements service.Service.
func (e *Engine) DiffRevision(ctx context.Context, name, revision, against string) (api.Diff, error) {
	return e.workspaces.Diff(ctx, name, revision, against)
}

// Branch implements service.Service.
func (e *Engine) Branch(ctx context.Context, name string, request api.BranchRequest) (api.Revision, error) {
	return e.workspaces.Branch(ctx, name, request.Revision, cmp.Or(request.Into, name))
}

// ImportFiles implements service.Service.
func (e *Engine) ImportFiles(ctx context.Context, name, message string, archive io.Reader) (api.Commit, error) {
	return e.workspaces.Import(ctx, name, message, archive)
}

// ExportFiles implements service.Service.
func (e *Engine) ExportFiles(ctx context.Context, name, revision string, archive io.Writer) error {
	return e.workspaces.Export(ctx, name, revision, archive)
}

// PushRevision implements service.Service.
func (e *Engine) PushRevision(ctx context.Context, name, revision string, request api.RevisionPushRequest) (pushed api.GitPush, err error) {
	var target *workspace.Target
	if request.Git != nil {
		if target, err = e.workspaces.ReadTarget(*request.Git, pusherOf(ctx)); err != nil {
			return pushed, err
		}
	}
	if pushed, err = e.workspaces.Push(ctx, name, revision, "", target); pushed.Error != nil {
		return pushed, pushed.Error
	}
	return pushed, err
}

func pusherOf(ctx context.Context) workspace.Pusher {
	caller := service.CallerOf(ctx)
	return workspace.Pusher{Tenant: caller.Org != "", PublicOnly: caller.PublicOnly}
}
