package client

import (
	"context"
	"io"
	"net/http"
	"net/url"

	"mitos.run/mitos/api"
)

// Workspace is a handle on one workspace. A revision argument may be an id, a prefix of an id, or api.Head.
type Workspace struct {
	client *Client
	path   string
}

// CreateWorkspace makes an empty workspace.
func (c *Client) CreateWorkspace(ctx context.Context, name string) (api.Workspace, error) {
	return call[api.Workspace](ctx, c, http.MethodPost, "/v1/workspaces", api.WorkspaceRequest{Name: name})
}

// Workspaces describes every workspace.
func (c *Client) Workspaces(ctx context.Context) ([]api.Workspace, error) {
	list, err := call[api.WorkspaceList](ctx, c, http.MethodGet, "/v1/workspaces", nil)
	return list.Workspaces, err
}

// Workspace returns a handle on the workspace of this name. It makes no request.
func (c *Client) Workspace(name string) *Workspace {
	return &Workspace{c, "/v1/workspaces/" + url.PathEscape(name)}
}

func (w *Workspace) revisionPath(revision string) string {
	return w.path + "/revisions/" + url.PathEscape(revision)
}

// Get describes the workspace.
func (w *Workspace) Get(ctx context.Context) (api.Workspace, error) {
	return call[api.Workspace](ctx, w.client, http.MethodGet, w.path, nil)
}

// Remove deletes the workspace.
func (w *Workspace) Remove(ctx context.Context) error {
	return w.client.do(ctx, http.MethodDelete, w.path, nil)
}

// Log lists the workspace's revisions, newest first.
func (w *Workspace) Log(ctx context.Context) ([]api.Revision, error) {
	list, err := call[api.RevisionList](ctx, w.client, http.MethodGet, w.path+"/revisions", nil)
	return list.Revisions, err
}

// Revision describes one revision, with its diff if the commit recorded that.
func (w *Workspace) Revision(ctx context.Context, revision string) (api.Revision, error) {
	return call[api.Revision](ctx, w.client, http.MethodGet, w.revisionPath(revision), nil)
}

// Diff compares a revision with the revision against, or with its parent if against is empty.
func (w *Workspace) Diff(ctx context.Context, revision, against string) (api.Diff, error) {
	return call[api.Diff](ctx, w.client, http.MethodGet, w.revisionPath(revision)+"/diff?against="+url.QueryEscape(against), nil)
}

// Fork makes a revision's files the head of the workspace into, which is created if it does not exist.
func (w *Workspace) Fork(ctx context.Context, revision, into string) (api.Revision, error) {
	return call[api.Revision](ctx, w.client, http.MethodPost, w.path+"/fork", api.BranchRequest{Revision: revision, Into: into})
}

// Revert makes a new head with a revision's files.
func (w *Workspace) Revert(ctx context.Context, revision string) (api.Revision, error) {
	return call[api.Revision](ctx, w.client, http.MethodPost, w.path+"/revert", api.BranchRequest{Revision: revision})
}

// Import commits the files of a tar archive as the new head.
func (w *Workspace) Import(ctx context.Context, message string, archive io.Reader) (api.Commit, error) {
	return call[api.Commit](ctx, w.client, http.MethodPost, w.path+"/revisions?message="+url.QueryEscape(message), archive)
}

// Export copies a revision's files to archive, as tar.
func (w *Workspace) Export(ctx context.Context, revision string, archive io.Writer) error {
	return w.client.download(ctx, w.revisionPath(revision)+"/archive", archive)
}

// Push commits a revision's files to a git branch. If git is nil, it retries the revision's failed push.
func (w *Workspace) Push(ctx context.Context, revision string, git *api.GitOutput) (api.GitPush, error) {
	return call[api.GitPush](ctx, w.client, http.MethodPost, w.revisionPath(revision)+"/push", api.RevisionPushRequest{Git: git})
}

// Bind binds a workspace to the sandbox, for the rest of the sandbox's life.
func (s *Sandbox) Bind(ctx context.Context, request api.BindRequest) (api.Sandbox, error) {
	return call[api.Sandbox](ctx, s.client, http.MethodPost, s.path+"/workspace", request)
}

// Commit makes a revision of the sandbox's workspace.
func (s *Sandbox) Commit(ctx context.Context, request api.CommitRequest) (api.Commit, error) {
	return call[api.Commit](ctx, s.client, http.MethodPost, s.path+"/commit", request)
}

// Finish ends the sandbox, and returns the last commit of its workspace. The commit is empty if there is no workspace.
func (s *Sandbox) Finish(ctx context.Context, request api.TerminateRequest) (api.Commit, error) {
	return call[api.Commit](ctx, s.client, http.MethodPost, s.path+"/terminate", request)
}
