// Package node defines the protocol between a cluster's controller and the forkd on each node, as Go interfaces.
// It also has the controller's client. Package nodeagent implements the node's side, and package rpc carries the calls.
//
// A method's Go name is its name on the wire, and its arguments travel by position. Controllers and nodes of different
// releases must understand each other, so add only methods and trailing arguments. Then run `make generate`.
package node

import (
	"context"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/sandbox"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template/image"
)

// Node is everything that the controller can ask of one forkd.
//
// Names are qualified, with the namespace as their org. A node trusts the controller, and does not check names against the caller's org.
// Some methods take a key or a buildID beside their request, because the request's field for it is left out of JSON.
type Node interface {
	Reports
	Sandboxes
	Templates
	Pools
	Workspaces
	service.Maintenance
}

// Reports keeps the controller informed of what a node holds and needs.
type Reports interface {
	// Watch emits the node's whole report, and then an update for each change.
	Watch(ctx context.Context, emit func(Update) error) error
	// Flush makes every Watch emit an update at once. That update's Flushed is at least the number that Flush returns.
	Flush(ctx context.Context) (uint64, error)
	// RefuseHusk tells the node that a husk which it asked for will not start. The VM that waits for the husk fails with why.
	RefuseHusk(ctx context.Context, husk string, why *api.Error) error
}

// Sandboxes is the part of a Node that runs sandboxes and keeps their checkpoints.
type Sandboxes interface {
	service.ExistingSandboxes
	service.Checkpoints

	// Claim creates a sandbox. key is the request's idempotency key.
	Claim(ctx context.Context, request api.CreateRequest, key string) (api.Sandbox, error)
	// ForkHere forks a sandbox, and runs the children on the same node. key is the request's idempotency key.
	ForkHere(ctx context.Context, id string, request api.ForkRequest, key string) (api.ForkResult, error)
	// ForkPoint checkpoints a sandbox so that another node can run its children. The caller must remove that checkpoint.
	ForkPoint(ctx context.Context, id string, request api.ForkRequest) (sandbox.ForkPoint, error)
	// PullCheckpoint copies a checkpoint from the node at the address peer. It returns how many bytes it fetched.
	PullCheckpoint(ctx context.Context, peer, checkpoint string) (int64, error)
	// ForkPulled starts the children of a fork point that PullCheckpoint has copied here. key is the request's idempotency key.
	ForkPulled(ctx context.Context, point string, request api.ForkRequest, key string) (api.ForkResult, error)

	// Fate says why a sandbox ended, if the node ended it on purpose and recently. Otherwise it returns "".
	Fate(ctx context.Context, id string) (string, error)
	// Opens returns the id of the sandbox that a token gives access to, or "" if there is no such sandbox.
	Opens(ctx context.Context, token string) (string, error)
	// Redact removes a sandbox's secrets from text.
	Redact(ctx context.Context, id, text string) (string, error)
	// Tunnel connects in and out to a TCP port of a guest. It emits Opened once connected, and Ended once the guest has sent everything.
	Tunnel(ctx context.Context, id string, port int, in io.Reader, out io.Writer, emit func(TunnelEvent) error) error
}

// Templates is the part of a Node that builds and keeps templates. A buildID is how the controller knows the same build on every node.
type Templates interface {
	// Build builds a template, and records buildID with it. logins has the credentials for the registries of its images.
	Build(ctx context.Context, request api.TemplateRequest, buildID string, logins image.Logins) (api.Template, error)
	// Pull copies a template to this node, and records buildID with it.
	Pull(ctx context.Context, request api.PullRequest, buildID string) (api.Transfer, error)
	// PushTemplate copies a template to the request's Ref.
	PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error)
	// GetTemplate describes the node's copy of a template.
	GetTemplate(ctx context.Context, name string) (api.Template, error)
	// RemoveTemplate deletes the node's copy of a template.
	RemoveTemplate(ctx context.Context, name string) error
	// AddContext stores the files of a tar archive as a build context.
	AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error)
	// HasContext reports whether the caller's org has uploaded this build context to the node.
	HasContext(ctx context.Context, digest string) (bool, error)
}

// Pools is the part of a Node that keeps its share of each pool's spares.
type Pools interface {
	// PutPool creates or changes a pool. Any change but one of size replaces the spares, so a new batch value forces a refresh.
	PutPool(ctx context.Context, request api.PoolRequest, batch string) error
	// RemovePool deletes a pool and its spares from the node.
	RemovePool(ctx context.Context, name string) error
}

// Workspaces is the part of a Node that keeps copies of workspaces.
type Workspaces interface {
	service.Revisions

	// MirrorWorkspace makes sure that the node has a workspace with this identity, and replaces any other workspace of the same name.
	// Unless peer is empty, it then fetches the revisions that the node at that address has.
	MirrorWorkspace(ctx context.Context, name, identity, peer string) error
	// SetHead makes a revision its workspace's head. The node must have the revision already.
	SetHead(ctx context.Context, name, revision string) error
	// HeadCheckpoint returns the id of the checkpoint that a workspace's head is paired with, or "". The checkpoint may be on any node.
	HeadCheckpoint(ctx context.Context, name string) (string, error)
	// RemoveWorkspace deletes the node's copy of a workspace.
	RemoveWorkspace(ctx context.Context, name string) error
}
