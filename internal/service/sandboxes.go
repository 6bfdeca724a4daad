package service

import (
	"context"

	"mitos.run/mitos/api"
)

// SandboxIDPrefix begins every sandbox's id. A sandbox's name may not begin with it.
const SandboxIDPrefix = "sb-"

// SandboxTokenPrefix begins every token that gives access to a single sandbox.
const SandboxTokenPrefix = "mst_"

// Sandboxes creates sandboxes and manages them from the outside. Guests reaches inside them.
type Sandboxes interface {
	// Create starts a sandbox, and returns when it is ready for use. It may report progress to ctx.
	Create(ctx context.Context, request api.CreateRequest) (api.Sandbox, error)
	// Fork makes copies of a sandbox. Either every child is made, or none.
	// A repeat of an idempotent fork is answered even after the parent has ended. So Fork itself must refuse another org's parent or children.
	Fork(ctx context.Context, id string, request api.ForkRequest) (api.ForkResult, error)

	ExistingSandboxes
}

// ExistingSandboxes is the part of Sandboxes that starts no new sandbox, so a cluster has no node to choose for it.
type ExistingSandboxes interface {
	// Get describes one sandbox.
	Get(ctx context.Context, id string) (api.Sandbox, error)
	// List describes every sandbox.
	List(ctx context.Context) ([]api.Sandbox, error)
	// Logs returns the tail of a sandbox's console, followed by the connections that its allowlist has denied.
	Logs(ctx context.Context, id string) ([]byte, error)
	// Metering reports how much of the host's memory and disk the sandboxes use.
	Metering(ctx context.Context) (api.Metering, error)

	// SetTTL makes a sandbox expire this many seconds from now. Zero means that it never expires.
	SetTTL(ctx context.Context, id string, seconds int64) (api.Sandbox, error)
	// SetMetadata sets or deletes the metadata keys that the request names, and keeps the sandbox's other keys.
	SetMetadata(ctx context.Context, id string, request api.MetadataRequest) (api.Sandbox, error)
	// GetNetwork returns a sandbox's allowlist, and the connections that the allowlist has denied.
	GetNetwork(ctx context.Context, id string) (api.NetworkStatus, error)
	// SetNetwork replaces a sandbox's allowlist. The new list also applies to connections that are already open.
	SetNetwork(ctx context.Context, id string, network api.Network) (api.NetworkStatus, error)

	// Pause stores a snapshot of a sandbox, and then stops its VM.
	Pause(ctx context.Context, id string) (api.Sandbox, error)
	// Resume starts a paused sandbox again.
	Resume(ctx context.Context, id string, request api.ResumeRequest) (api.Sandbox, error)
	// Terminate commits a sandbox's workspace, if it has one. Then it ends the sandbox and removes its files.
	Terminate(ctx context.Context, id string, request api.TerminateRequest) (api.Commit, error)
}

// Guests gives access to the inside of sandboxes.
type Guests interface {
	// Guest returns access to a sandbox's processes and files. The sandbox does not count as idle until ctx ends.
	Guest(ctx context.Context, id string) (Guest, error)
	// Authenticate returns the sandbox that a token gives access to. For any other token, the error is not_found.
	Authenticate(ctx context.Context, token string) (api.Sandbox, error)
}

// Checkpoints stores snapshots of sandboxes, and rolls sandboxes back to them.
type Checkpoints interface {
	// Checkpoint stores a snapshot of a sandbox.
	Checkpoint(ctx context.Context, id string, request api.CheckpointRequest) (api.Checkpoint, error)
	// Rollback replaces a sandbox's state with the state in a checkpoint. If it fails, the sandbox is left as it was.
	Rollback(ctx context.Context, id string, request api.RollbackRequest) (api.Sandbox, error)
	// ListCheckpoints describes the checkpoints that a sandbox can roll back to. With an empty id, it describes every checkpoint.
	ListCheckpoints(ctx context.Context, id string) ([]api.Checkpoint, error)
	// GetCheckpoint describes one checkpoint.
	GetCheckpoint(ctx context.Context, checkpoint string) (api.Checkpoint, error)
	// RemoveCheckpoint deletes a checkpoint.
	RemoveCheckpoint(ctx context.Context, checkpoint string) error
}
