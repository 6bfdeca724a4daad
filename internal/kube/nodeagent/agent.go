// Package nodeagent is the part of forkd that makes it a node of a cluster.
// It serves the controller's calls, matches husk pods to the VMs that wait for them, and runs the kubelet's device plugin.
package nodeagent

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/kube/rpc"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/transfer"
)

// Agent implements node.Node. The embedded engine supplies each method that this package does not define.
type Agent struct {
	*engine.Engine
	Husks *Husks
	// ImageDir is the only folder from which a template may read an image file.
	ImageDir string
	// PeerPort is the port at which other nodes fetch data from this node.
	PeerPort int
	// Reporter is set by Serve.
	*Reporter
}

// Serve answers the controller until ctx ends.
func (a *Agent) Serve(ctx context.Context, listener net.Listener, identity *transfer.Identity) error {
	a.Reporter = NewReporter(func() (node.Report, <-chan struct{}) {
		wants, changed := a.Husks.wanted()
		return node.Report{Census: a.Census(), PeerPort: a.PeerPort, Wants: wants}, changed
	})
	secure := identity.ServerConfig()
	peerConfig := secure.GetConfigForClient
	secure.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		config, err := peerConfig(hello)
		if err == nil {
			// Accept only the controller. Otherwise an attacker who broke into one node could command every other node.
			config.VerifyConnection = func(state tls.ConnectionState) error {
				return state.PeerCertificates[0].VerifyHostname(node.ControllerName)
			}
		}
		return config, err
	}
	server := rpc.NewServer(secure)
	node.Register(server, a, a.Guest)
	var stopping sync.WaitGroup
	defer stopping.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stopping.Go(func() { <-ctx.Done(); server.Stop() })
	return server.Serve(listener)
}

// RefuseHusk implements node.Node.
func (a *Agent) RefuseHusk(_ context.Context, husk string, why *api.Error) error {
	a.Husks.refuse(husk, why)
	return nil
}

// Claim implements node.Node.
func (a *Agent) Claim(ctx context.Context, request api.CreateRequest, key string) (api.Sandbox, error) {
	request.IdempotencyKey = key
	return a.Create(ctx, request)
}

// ForkHere implements node.Node.
func (a *Agent) ForkHere(ctx context.Context, id string, request api.ForkRequest, key string) (api.ForkResult, error) {
	request.IdempotencyKey = key
	return a.Fork(ctx, id, request)
}

// ForkPulled implements node.Node.
func (a *Agent) ForkPulled(ctx context.Context, point string, request api.ForkRequest, key string) (api.ForkResult, error) {
	request.IdempotencyKey = key
	return a.ForkFrom(ctx, point, request)
}

// Build implements node.Node.
func (a *Agent) Build(ctx context.Context, request api.TemplateRequest, buildID string, logins image.Logins) (_ api.Template, err error) {
	if request.Image, err = image.Admit(a.ImageDir, request.Image); err != nil {
		return api.Template{}, err
	}
	request.Edition = buildID
	return a.BuildTemplate(image.WithLogins(ctx, logins), request)
}

// Pull implements node.Node.
func (a *Agent) Pull(ctx context.Context, request api.PullRequest, buildID string) (api.Transfer, error) {
	request.Edition = buildID
	return a.PullTemplate(ctx, request)
}

// Opens implements node.Node.
func (a *Agent) Opens(ctx context.Context, token string) (string, error) {
	sandbox, _ := a.Authenticate(ctx, token)
	return sandbox.ID, nil
}

// Tunnel implements node.Node.
func (a *Agent) Tunnel(ctx context.Context, id string, port int, in io.Reader, out io.Writer, emit func(node.TunnelEvent) error) error {
	guest, err := a.Guest(ctx, id)
	if err != nil {
		return err
	}
	conn, err := guest.Dial(ctx, port)
	if err != nil {
		return err
	}
	if err = node.Splice(conn, in, out, emit); errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
