// Package node is what a cluster's controller asks of the forkd on each node, and how.
package node

import (
	"context"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/template/image"
)

// The names in the certificates. Every node has the same, and only the controller may call one.
const (
	ForkdName      = "forkd.mitos.run"
	ControllerName = "controller.mitos.run"
)

// The resources of the device plugin. A node has one of them, and each husk asks for one unit.
const (
	ResourceKVM       = "mitos.run/kvm"
	ResourceEmulation = "mitos.run/emulation"
)

// How a husk finds its forkd, and tells it which VM it is for.
const (
	HuskDir        = "/run/mitos"
	HuskSocket     = "forkd.sock"
	TicketVariable = "MITOS_HUSK_TICKET"
)

// Resource returns that of a node with this isolation.
func Resource(isolation api.Isolation) string {
	if isolation == api.IsolationHardware {
		return ResourceKVM
	}
	return ResourceEmulation
}

// Node is one forkd. Methods without a comment are those of service.Service, or else of engine.Engine.
// Names have their namespace as their org, and nothing is checked against the caller's.
type Node interface {
	// Watch emits a whole report, and then each change.
	Watch(ctx context.Context, emit func(Update) error) error
	// Flush has every Watch emit an update now, and returns the least that its Flushed will be.
	Flush(ctx context.Context) (uint64, error)
	// RefuseHusk fails the VM that waits for one.
	RefuseHusk(ctx context.Context, cell string, why *api.Error) error

	// Claim is Create, with its idempotency key.
	Claim(ctx context.Context, request api.CreateRequest, key string) (api.Sandbox, error)
	// ForkHere is Fork, with its idempotency key.
	ForkHere(ctx context.Context, id string, request api.ForkRequest, key string) (api.ForkResult, error)
	// ForkPulled is ForkFrom, with its idempotency key.
	ForkPulled(ctx context.Context, point string, request api.ForkRequest, key string) (api.ForkResult, error)
	// Build is BuildTemplate, with its edition and the logins for its images.
	Build(ctx context.Context, request api.TemplateRequest, edition string, logins image.Logins) (api.Template, error)
	// Pull is PullTemplate, with its edition.
	Pull(ctx context.Context, request api.PullRequest, edition string) (api.Transfer, error)
	// Opens returns the id of the sandbox that a token opens, or nothing.
	Opens(ctx context.Context, token string) (string, error)
	// Redact is that of a sandbox's guest.
	Redact(ctx context.Context, id, text string) (string, error)
	// Tunnel joins streams to a port of a guest. It emits Opened, and Ended when the guest has sent all.
	Tunnel(ctx context.Context, id string, port int, in io.Reader, out io.Writer, emit func(TunnelEvent) error) error

	Sandboxes
	Stores
}

// TunnelEvent is a step in the life of a connection.
type TunnelEvent string

// The steps.
const (
	Opened TunnelEvent = "opened"
	Ended  TunnelEvent = "ended"
)

// Sandboxes is the part of a Node that its engine serves as it is, for what runs.
type Sandboxes interface {
	Get(ctx context.Context, id string) (api.Sandbox, error)
	List(ctx context.Context) ([]api.Sandbox, error)
	Terminate(ctx context.Context, id string, request api.TerminateRequest) (api.Commit, error)
	Fate(ctx context.Context, id string) (string, error)
	Logs(ctx context.Context, id string) ([]byte, error)
	SetTTL(ctx context.Context, id string, seconds int64) (api.Sandbox, error)
	SetMetadata(ctx context.Context, id string, request api.MetadataRequest) (api.Sandbox, error)
	GetNetwork(ctx context.Context, id string) (api.NetworkStatus, error)
	SetNetwork(ctx context.Context, id string, network api.Network) (api.NetworkStatus, error)
	Metering(ctx context.Context) (api.Metering, error)
	Pause(ctx context.Context, id string) (api.Sandbox, error)
	Resume(ctx context.Context, id string, request api.ResumeRequest) (api.Sandbox, error)
	Rollback(ctx context.Context, id string, request api.RollbackRequest) (api.Sandbox, error)
	Bind(ctx context.Context, id string, request api.BindRequest) (api.Sandbox, error)
	Commit(ctx context.Context, id string, request api.CommitRequest) (api.Commit, error)
	Checkpoint(ctx context.Context, id string, request api.CheckpointRequest) (api.Checkpoint, error)
	ForkPoint(ctx context.Context, id string, request api.ForkRequest) (engine.ForkPoint, error)
	PutPool(ctx context.Context, request api.PoolRequest, batch string) error
	RemovePool(ctx context.Context, name string) error
}

// Stores is the same for what is stored.
type Stores interface {
	ListCheckpoints(ctx context.Context, id string) ([]api.Checkpoint, error)
	GetCheckpoint(ctx context.Context, checkpoint string) (api.Checkpoint, error)
	PullCheckpoint(ctx context.Context, peer, checkpoint string) (int64, error)
	RemoveCheckpoint(ctx context.Context, checkpoint string) error

	GetTemplate(ctx context.Context, name string) (api.Template, error)
	RemoveTemplate(ctx context.Context, name string) error
	AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error)
	HasContext(ctx context.Context, digest string) (bool, error)
	PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error)

	MirrorWorkspace(ctx context.Context, name, identity, peer string) error
	SetHead(ctx context.Context, name, revision string) error
	HeadCheckpoint(ctx context.Context, name string) (string, error)
	RemoveWorkspace(ctx context.Context, name string) error
	ListRevisions(ctx context.Context, name string) ([]api.Revision, error)
	GetRevision(ctx context.Context, name, revision string) (api.Revision, error)
	DiffRevision(ctx context.Context, name, revision, against string) (api.Diff, error)
	Branch(ctx context.Context, name string, request api.BranchRequest) (api.Revision, error)
	ImportFiles(ctx context.Context, name, message string, archive io.Reader) (api.Commit, error)
	ExportFiles(ctx context.Context, name, revision string, archive io.Writer) error
	PushRevision(ctx context.Context, name, revision string, request api.RevisionPushRequest) (api.GitPush, error)

	Check(ctx context.Context) (api.CheckResult, error)
	Collect(ctx context.Context, request api.CollectRequest) (api.CollectResult, error)
}
