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

// Metering reports the host memory and disk that sandboxes use.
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

// SetTTL makes the sandbox expire this many seconds from now, or never if seconds is zero.
func (s *Sandbox) SetTTL(ctx context.Context, seconds int64) (api.Sandbox, error) {
	return call[api.Sandbox](ctx, s.client, http.MethodPost, s.path+"/ttl", api.TTLRequest{TTLSeconds: &seconds})
}

// SetMetadata changes some keys of the sandbox's metadata. A nil value removes its key.
func (s *Sandbox) SetMetadata(ctx context.Context, request api.MetadataRequest) (api.Sandbox, error) {
	return call[api.Sandbox](ctx, s.client, http.MethodPatch, s.path+"/metadata", request)
}

// Vitals returns the CPU, memory and disk use that the sandbox's guest reports.
func (s *Sandbox) Vitals(ctx context.Context) (api.Vitals, error) {
	return call[api.Vitals](ctx, s.client, http.MethodGet, s.path+"/vitals", nil)
}

// Network returns the sandbox's allowlist, and the connections that were denied.
func (s *Sandbox) Network(ctx context.Context) (api.NetworkStatus, error) {
	return call[api.NetworkStatus](ctx, s.client, http.MethodGet, s.path+"/network", nil)
}

// SetNetwork replaces the sandbox's allowlist.
func (s *Sandbox) SetNetwork(ctx context.Context, allow ...string) (api.NetworkStatus, error) {
	return call[api.NetworkStatus](ctx, s.client, http.MethodPut, s.path+"/network", api.Network{Allow: append([]string{}, allow...)})
}

// Terminate commits the sandbox's workspace, if it has one, and ends the sandbox. Use Finish to get that commit.
func (s *Sandbox) Terminate(ctx context.Context) error {
	return s.client.do(ctx, http.MethodDelete, s.path, nil)
}

// Logs copies the tail of the sandbox's console, and its denials, to w.
func (s *Sandbox) Logs(ctx context.Context, w io.Writer) error {
	return s.client.download(ctx, s.path+"/logs", w)
}
