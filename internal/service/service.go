// Package service is the one interface between what users talk to and what runs sandboxes.
package service

import (
	"context"
	"io"

	"mitos.run/mitos/api"
)

// SandboxIDPrefix begins every sandbox's id, and no name.
const SandboxIDPrefix = "sb-"

// SandboxTokenPrefix begins every token that opens a single sandbox.
const SandboxTokenPrefix = "mst_"

// Service runs sandboxes. Wherever it takes a sandbox's id, its name serves as well.
// What it makes belongs to the Caller of the context, and Tenancy keeps orgs apart.
// Errors that a user can act on are, or wrap, an *api.Error.
type Service interface {
	// Create returns a sandbox that is ready for use. It may report progress to ctx.
	Create(ctx context.Context, request api.CreateRequest) (api.Sandbox, error)
	// Fork copies a sandbox. Either every child is made, or none.
	Fork(ctx context.Context, id string, request api.ForkRequest) (api.ForkResult, error)
	// Terminate ends a sandbox and removes all that it held, once any workspace of it is committed.
	Terminate(ctx context.Context, id string, request api.TerminateRequest) (api.Commit, error)
	// Get describes one sandbox.
	Get(ctx context.Context, id string) (api.Sandbox, error)
	// List describes every sandbox.
	List(ctx context.Context) ([]api.Sandbox, error)
	// Logs returns the tail of a sandbox's console, and what its allowlist has denied.
	Logs(ctx context.Context, id string) ([]byte, error)
	// SetTTL makes a sandbox expire this long from now, or never if that is zero.
	SetTTL(ctx context.Context, id string, seconds int64) (api.Sandbox, error)
	// SetMetadata changes some keys of a sandbox's.
	SetMetadata(ctx context.Context, id string, request api.MetadataRequest) (api.Sandbox, error)
	// GetNetwork returns a sandbox's allowlist, and what that has denied.
	GetNetwork(ctx context.Context, id string) (api.NetworkStatus, error)
	// SetNetwork replaces a sandbox's allowlist, also for the connections that are open.
	SetNetwork(ctx context.Context, id string, network api.Network) (api.NetworkStatus, error)
	// Guest gives access to a sandbox's processes and files. The sandbox is not idle until ctx ends.
	Guest(ctx context.Context, id string) (Guest, error)
	// Authenticate returns the sandbox that a token opens. If there is none, the error is not_found.
	Authenticate(ctx context.Context, token string) (api.Sandbox, error)
	// Metering reports what sandboxes cost the host.
	Metering(ctx context.Context) (api.Metering, error)

	// Pause stores a sandbox and ends its VM.
	Pause(ctx context.Context, id string) (api.Sandbox, error)
	// Resume lets a paused sandbox carry on.
	Resume(ctx context.Context, id string, request api.ResumeRequest) (api.Sandbox, error)
	// Checkpoint stores a snapshot of a sandbox.
	Checkpoint(ctx context.Context, id string, request api.CheckpointRequest) (api.Checkpoint, error)
	// Rollback replaces a sandbox's state with a checkpoint's, or else leaves it as it was.
	Rollback(ctx context.Context, id string, request api.RollbackRequest) (api.Sandbox, error)
	// ListCheckpoints describes those that a sandbox can roll back to, or with no id every one.
	ListCheckpoints(ctx context.Context, id string) ([]api.Checkpoint, error)
	// GetCheckpoint describes one checkpoint.
	GetCheckpoint(ctx context.Context, checkpoint string) (api.Checkpoint, error)
	// RemoveCheckpoint deletes a checkpoint.
	RemoveCheckpoint(ctx context.Context, checkpoint string) error

	// BuildTemplate builds or replaces a template. It reports progress to ctx.
	BuildTemplate(ctx context.Context, request api.TemplateRequest) (api.Template, error)
	// GetTemplate describes one template.
	GetTemplate(ctx context.Context, name string) (api.Template, error)
	// ListTemplates describes every template.
	ListTemplates(ctx context.Context) ([]api.Template, error)
	// RemoveTemplate deletes a template, and leaves its sandboxes running.
	RemoveTemplate(ctx context.Context, name string) error

	// AddContext stores the files of a tar archive, for builds to copy from.
	AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error)
	// PushTemplate copies a template to the request's Ref. It reports progress to ctx.
	PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error)
	// PullTemplate copies one here, under the request's Name. It reports progress to ctx.
	PullTemplate(ctx context.Context, request api.PullRequest) (api.Transfer, error)
	// UnpublishTemplate removes one from the configured store.
	UnpublishTemplate(ctx context.Context, name string) error

	// Bind gives a sandbox a workspace.
	Bind(ctx context.Context, id string, request api.BindRequest) (api.Sandbox, error)
	// Commit makes a revision of a sandbox's workspace.
	Commit(ctx context.Context, id string, request api.CommitRequest) (api.Commit, error)
	// CreateWorkspace makes an empty one.
	CreateWorkspace(ctx context.Context, name string) (api.Workspace, error)
	// GetWorkspace describes one workspace.
	GetWorkspace(ctx context.Context, name string) (api.Workspace, error)
	// ListWorkspaces describes every workspace.
	ListWorkspaces(ctx context.Context) ([]api.Workspace, error)
	// RemoveWorkspace deletes one that no sandbox is bound to, and frees what nothing else shares.
	RemoveWorkspace(ctx context.Context, name string) error
	// ListRevisions describes a workspace's, newest first.
	ListRevisions(ctx context.Context, name string) ([]api.Revision, error)
	// GetRevision describes one revision.
	GetRevision(ctx context.Context, name, revision string) (api.Revision, error)
	// DiffRevision compares one with another, or else with its parent.
	DiffRevision(ctx context.Context, name, revision, against string) (api.Diff, error)
	// Branch makes a revision's files the head of another workspace, or else of its own.
	Branch(ctx context.Context, name string, request api.BranchRequest) (api.Revision, error)
	// ImportFiles makes those of a tar archive the head.
	ImportFiles(ctx context.Context, name, message string, archive io.Reader) (api.Commit, error)
	// ExportFiles writes a revision as a tar archive.
	ExportFiles(ctx context.Context, name, revision string, archive io.Writer) error
	// PushRevision commits a revision's files to a git branch.
	PushRevision(ctx context.Context, name, revision string, request api.RevisionPushRequest) (api.GitPush, error)

	// Check reads all that is stored, and mends what it can. It reports progress to ctx.
	Check(ctx context.Context) (api.CheckResult, error)
	// Collect removes what is stored and no longer needed.
	Collect(ctx context.Context, request api.CollectRequest) (api.CollectResult, error)

	// CreatePool makes a pool, which then fills in the background. It may report progress to ctx.
	CreatePool(ctx context.Context, request api.PoolRequest) (api.Pool, error)
	// ScalePool replaces a pool's size.
	ScalePool(ctx context.Context, name string, size api.PoolSize) (api.Pool, error)
	// RefreshPool replaces a pool's spares. It may report progress to ctx.
	RefreshPool(ctx context.Context, name string) (api.Pool, error)
	// GetPool describes one pool.
	GetPool(ctx context.Context, name string) (api.Pool, error)
	// ListPools describes every pool.
	ListPools(ctx context.Context) ([]api.Pool, error)
	// RemovePool deletes a pool and its spares, and leaves its sandboxes running.
	RemovePool(ctx context.Context, name string) error
}
