package service

import (
	"context"
	"io"
	"strings"

	"mitos.run/mitos/api"
)

func showWorkspace(ctx context.Context, w *api.Workspace) bool {
	own := strings.HasSuffix(w.Name, orgSuffix(ctx))
	unqualify(ctx, &w.Name)
	return own
}

func showRevision(ctx context.Context, r *api.Revision) bool {
	unqualify(ctx, &r.Workspace)
	return true
}

func showCommit(ctx context.Context, c *api.Commit) bool {
	return c.Revision == nil || showRevision(ctx, c.Revision)
}

func (t tenancy) Bind(ctx context.Context, id string, request api.BindRequest) (api.Sandbox, error) {
	qualify(ctx, &request.Workspace)
	return t.changeSandbox(ctx, id, func(id string) (api.Sandbox, error) { return t.inner.Bind(ctx, id, request) })
}

func (t tenancy) Commit(ctx context.Context, id string, request api.CommitRequest) (api.Commit, error) {
	return showResult(ctx, showCommit)(onSandbox(ctx, t, id, func(id string) (api.Commit, error) { return t.inner.Commit(ctx, id, request) }))
}

func (t tenancy) CreateWorkspace(ctx context.Context, name string) (api.Workspace, error) {
	return showResult(ctx, showWorkspace)(t.inner.CreateWorkspace(ctx, qualified(ctx, name)))
}

func (t tenancy) GetWorkspace(ctx context.Context, name string) (api.Workspace, error) {
	return showResult(ctx, showWorkspace)(t.inner.GetWorkspace(ctx, qualified(ctx, name)))
}

func (t tenancy) ListWorkspaces(ctx context.Context) ([]api.Workspace, error) {
	return showOwn(ctx, showWorkspace)(t.inner.ListWorkspaces(ctx))
}

func (t tenancy) RemoveWorkspace(ctx context.Context, name string) error {
	return t.inner.RemoveWorkspace(ctx, qualified(ctx, name))
}

func (t tenancy) ListRevisions(ctx context.Context, name string) ([]api.Revision, error) {
	return showOwn(ctx, showRevision)(t.inner.ListRevisions(ctx, qualified(ctx, name)))
}

func (t tenancy) GetRevision(ctx context.Context, name, revision string) (api.Revision, error) {
	return showResult(ctx, showRevision)(t.inner.GetRevision(ctx, qualified(ctx, name), revision))
}

func (t tenancy) DiffRevision(ctx context.Context, name, revision, against string) (api.Diff, error) {
	return t.inner.DiffRevision(ctx, qualified(ctx, name), revision, against)
}

func (t tenancy) Branch(ctx context.Context, name string, request api.BranchRequest) (api.Revision, error) {
	qualify(ctx, &request.Into)
	return showResult(ctx, showRevision)(t.inner.Branch(ctx, qualified(ctx, name), request))
}

func (t tenancy) ImportFiles(ctx context.Context, name, message string, archive io.Reader) (api.Commit, error) {
	return showResult(ctx, showCommit)(t.inner.ImportFiles(ctx, qualified(ctx, name), message, archive))
}

func (t tenancy) ExportFiles(ctx context.Context, name, revision string, archive io.Writer) error {
	return t.inner.ExportFiles(ctx, qualified(ctx, name), revision, archive)
}

func (t tenancy) PushRevision(ctx context.Context, name, revision string, request api.RevisionPushRequest) (api.GitPush, error) {
	return t.inner.PushRevision(ctx, qualified(ctx, name), revision, request)
}
