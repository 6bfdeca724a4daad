package node

// This file has the hand-written part of both ends of the protocol. `make generate` writes the client's other methods.

import (
	"context"
	"time"

	"google.golang.org/grpc"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/rpc"
	"mitos.run/mitos/internal/service"
)

// The gRPC service names. Released nodes and controllers depend on them.
const nodeService, guestService = "mitos.v1.Node", "mitos.v1.Guest"

// Register makes a gRPC server serve a node, and the guests of the node's sandboxes.
func Register(server *grpc.Server, n Node, guests func(ctx context.Context, id string) (service.Guest, error)) {
	rpc.Register(server, nodeService, func(context.Context, string) (Node, error) { return n, nil })
	rpc.Register(server, guestService, func(ctx context.Context, id string) (service.GuestCalls, error) { return guests(ctx, id) })
}

// Client is a Node at the far end of a connection.
type Client interface {
	Node
	// Guest returns the guest of one of the node's sandboxes, without calling the node.
	// If the sandbox has no secrets, the guest's Redact does not call the node either.
	Guest(id string, hasSecrets bool) service.Guest
}

// NewClient returns a Client that uses conn. Its errors call the node by this name.
func NewClient(conn *grpc.ClientConn, name string) Client {
	return client{rpc.Remote{Conn: conn, Service: nodeService, Peer: name}}
}

// client implements Client.
type client struct{ remote rpc.Remote }

func (c client) Guest(id string, hasSecrets bool) service.Guest {
	remote := c.remote
	remote.Service, remote.Target = guestService, id
	return guest{remote, c, hasSecrets}
}

// guest implements service.Guest for a sandbox on another node.
type guest struct {
	remote     rpc.Remote
	node       Sandboxes
	hasSecrets bool
}

// Redact asks the node to remove the sandbox's secrets from text. If the node does not answer, it hides the whole text.
func (g guest) Redact(text string) string {
	if !g.hasSecrets || text == "" {
		return text
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	redacted, err := g.node.Redact(ctx, g.remote.Target, text)
	if err != nil {
		return api.Redacted
	}
	return redacted
}
