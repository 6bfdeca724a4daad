package node

import (
	"context"
	"io"

	"google.golang.org/grpc"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/rpc"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template/image"
)

const nodeService, guestService = "mitos.v1.Node", "mitos.v1.Guest"

// Register serves a node, and the guests of its sandboxes.
func Register(server *grpc.Server, n Node, guests func(ctx context.Context, id string) (service.Guest, error)) {
	rpc.Register(server, nodeService, func(context.Context, string) (Node, error) { return n, nil })
	rpc.Register(server, guestService, func(ctx context.Context, id string) (service.GuestCalls, error) { return guests(ctx, id) })
}

// Client is a Node at the far end of a connection.
type Client interface {
	Node
	// Guest asks nothing of the node yet. A guest that has no secrets needs it for no redaction either.
	Guest(id string, hasSecrets bool) service.Guest
}

// NewClient returns that of the node with this name.
func NewClient(conn *grpc.ClientConn, name string) Client {
	return client{rpc.Remote{Conn: conn, Service: nodeService, Peer: name}}
}

type client struct{ remote rpc.Remote }

func (c client) Guest(id string, hasSecrets bool) service.Guest {
	remote := c.remote
	remote.Service, remote.Target = guestService, id
	return guest{remote, c, hasSecrets}
}

func (c client) Watch(ctx context.Context, emit func(Update) error) error {
	return rpc.Do(ctx, c.remote, "Watch", emit)
}

func (c client) Flush(ctx context.Context) (uint64, error) {
	return rpc.Get[uint64](ctx, c.remote, "Flush")
}

func (c client) RefuseHusk(ctx context.Context, cell string, why *api.Error) error {
	return rpc.Do(ctx, c.remote, "RefuseHusk", cell, why)
}

func (c client) Claim(ctx context.Context, request api.CreateRequest, key string) (api.Sandbox, error) {
	return rpc.Get[api.Sandbox](ctx, c.remote, "Claim", request, key)
}

func (c client) ForkHere(ctx context.Context, id string, request api.ForkRequest, key string) (api.ForkResult, error) {
	return rpc.Get[api.ForkResult](ctx, c.remote, "ForkHere", id, request, key)
}

func (c client) ForkPulled(ctx context.Context, point string, request api.ForkRequest, key string) (api.ForkResult, error) {
	return rpc.Get[api.ForkResult](ctx, c.remote, "ForkPulled", point, request, key)
}

func (c client) Build(ctx context.Context, request api.TemplateRequest, edition string, logins image.Logins) (api.Template, error) {
	return rpc.Get[api.Template](ctx, c.remote, "Build", request, edition, logins)
}

func (c client) Pull(ctx context.Context, request api.PullRequest, edition string) (api.Transfer, error) {
	return rpc.Get[api.Transfer](ctx, c.remote, "Pull", request, edition)
}

func (c client) Opens(ctx context.Context, token string) (string, error) {
	return rpc.Get[string](ctx, c.remote, "Opens", token)
}

func (c client) Redact(ctx context.Context, id, text string) (string, error) {
	return rpc.Get[string](ctx, c.remote, "Redact", id, text)
}

func (c client) Tunnel(ctx context.Context, id string, port int, in io.Reader, out io.Writer, emit func(TunnelEvent) error) error {
	return rpc.Do(ctx, c.remote, "Tunnel", id, port, rpc.In{Reader: in}, rpc.Out{Writer: out}, emit)
}
