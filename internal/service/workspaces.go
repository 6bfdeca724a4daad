package service

import (
	"context"
	"io"

	"mitos.run/mitos/api"
)

// Workspaces keeps versioned files that outlive sandboxes.
type Workspaces interface {
	// CreateWorkspace creates an empty workspace.
	CreateWorkspace(ctx context.Context, name string) (api.Workspace, error)
	// GetWorkspace describes one workspace.
	GetWorkspace(ctx context.Context, name string) (api.Workspace, error)
	// ListWorkspaces describes every workspace.
	ListWorkspaces(ctx context.Context) ([]api.Workspace, error)
	// RemoveWorkspace deletes a workspace, unless a sandbox is bound to it. It frees the data that nothing else shares.
	RemoveWorkspace(ctx context.Context, name string) error

	Revisions
}

// Revisions is the part of Workspaces that reads and adds revisions. Each name argument is a workspace's name.
type Revisions interface {
	// Bind attaches a workspace to a sandbox.
	Bind(ctx context.Context, id string, request api.BindRequest) (api.Sandbox, error)
	// Commit stores a sandbox's workspace files as a new revision.
	Commit(ctx context.Context, id string, request api.CommitRequest) (api.Commit, error)
	// ListRevisions describes a workspace's revisions, newest first.
	ListRevisions(ctx context.Context, name string) ([]api.Revision, error)
	// GetRevision describes one revision.
	GetRevision(ctx context.Context, name, revision string) (api.Revision, error)
	// DiffRevision compares a revision with the revision named by against. If against is empty, it compares with the revision's parent.
	DiffRevision(ctx context.Context, name, revision, against string) (api.Diff, error)
	// Branch makes a revision's files the head of the workspace request.Into. If Into is empty, it uses the revision's own workspace.
	Branch(ctx context.Context, name string, request api.BranchRequest) (api.Revision, error)
	// ImportFiles stores the files of a tar archive as a workspace's new head.
	ImportFiles(ctx context.Context, name, message string, archive io.Reader) (api.Commit, error)
	// ExportFiles writes a revision's files as a tar archive.
	ExportFiles(ctx context.Context, name, revision string, archive io.Writer) error
	// PushRevision commits a revision's files to a git branch.
	PushRevision(ctx context.Context, name, revision string, request api.RevisionPushRequest) (api.GitPush, error)
}
