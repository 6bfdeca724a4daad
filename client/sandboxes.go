package client

import (
	"context"
	"io"
	"net/http"
	"net/url"

	"mitos.run/mitos/api"
)

// Sandbox is a handle on one sandbox.
type Sandbox struct {
	client *Client
	path   string
}

// Create makes a sandbox that is ready for use.
func (c *Client) Create(ctx context.Context, request api.CreateRequest) (api.Sandbox, error) {
	return call[api.Sandbox](ctx, c, http.MethodPost, "/v1/sandboxes", request)
}

// List describes every sandbox, oldest first.
func (c *Client) List(ctx context.Context) ([]api.Sandbox, error) {
	list, err := call[api.SandboxList](ctx, c, http.MethodGet, "/v1/sandboxes", nil)
	return list.Sandboxes, err
}

// Metering reports what sandboxes cost the host.
func (c *Client) Metering(ctx context.Context) (api.Metering, error) {
	return call[api.Metering](ctx, c, http.MethodGet, "/v1/metering", nil)
}

// Sandbox returns a handle on the sandbox of this id or name. It makes no request.
func (c *Client) Sandbox(id string) *Sandbox {
	return &Sandbox{c, "/v1/sandboxes/" + url.PathEscape(id)}
}

// Get describes the sandbox.
func (s *Sandbox) Get(ctx context.Context) (api.Sandbox, error) {
	return call[api.Sandbox](ctx, s.client, http.MethodGet, s.path, nil)
}

// Fork makes live copies of the sandbox.
func (s *Sandbox) Fork(ctx context.Context, request api.ForkRequest) (api.ForkResult, error) {
	return call[api.ForkResult](ctx, s.client, http.MethodPost, s.path+"/fork", request)
}

// SetTTL makes the sandbox expire this many seconds from now, or never if that is zero.
func (s *Sandbox) SetTTL(ctx context.Context, seconds int64) (api.Sandbox, error) {
	return call[api.Sandbox](ctx, s.client, http.MethodPost, s.path+"/ttl", api.TTLRequest{TTLSeconds: &seconds})
}

// Network returns the sandbox's allowlist, and what that has denied.
func (s *Sandbox) Network(ctx context.Context) (api.NetworkStatus, error) {
	return call[api.NetworkStatus](ctx, s.client, http.MethodGet, s.path+"/network", nil)
}

// SetNetwork replaces the sandbox's allowlist.
func (s *Sandbox) SetNetwork(ctx context.Context, allow ...string) (api.NetworkStatus, error) {
	return call[api.NetworkStatus](ctx, s.client, http.MethodPut, s.path+"/network", api.Network{Allow: append([]string{}, allow...)})
}

// Terminate ends the sandbox, once any workspace of it is committed. Finish also tells how that went.
func (s *Sandbox) Terminate(ctx context.Context) error {
	return s.client.do(ctx, http.MethodDelete, s.path, nil)
}

// Logs copies the tail of the sandbox's console, and its denials, to w.
func (s *Sandbox) Logs(ctx context.Context, w io.Writer) error {
	return s.client.download(ctx, s.path+"/logs", w)
}
