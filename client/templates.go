package client

import (
	"context"
	"io"
	"net/http"
	"net/url"

	"mitos.run/mitos/api"
)

// BuildTemplate builds or replaces a template.
func (c *Client) BuildTemplate(ctx context.Context, request api.TemplateRequest) (api.Template, error) {
	return call[api.Template](ctx, c, http.MethodPost, "/v1/templates", request)
}

// Templates describes every template.
func (c *Client) Templates(ctx context.Context) ([]api.Template, error) {
	list, err := call[api.TemplateList](ctx, c, http.MethodGet, "/v1/templates", nil)
	return list.Templates, err
}

// RemoveTemplate deletes a template. Its sandboxes run on.
func (c *Client) RemoveTemplate(ctx context.Context, name string) error {
	return c.do(ctx, http.MethodDelete, "/v1/templates/"+url.PathEscape(name), nil)
}

// AddContext uploads a tar archive of files that builds copy from, and returns the digest to give as their Context.
func (c *Client) AddContext(ctx context.Context, archive io.Reader) (string, error) {
	added, err := call[api.BuildContext](ctx, c, http.MethodPost, "/v1/contexts", archive)
	return added.Digest, err
}

// PushTemplate copies a template to a registry, another node or the server's store.
func (c *Client) PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error) {
	return call[api.Transfer](ctx, c, http.MethodPost, "/v1/templates/"+url.PathEscape(name)+"/push", request)
}

// PullTemplate copies a template from one of those.
func (c *Client) PullTemplate(ctx context.Context, request api.PullRequest) (api.Transfer, error) {
	return call[api.Transfer](ctx, c, http.MethodPost, "/v1/pulls", request)
}

// UnpublishTemplate removes a template from the server's store.
func (c *Client) UnpublishTemplate(ctx context.Context, name string) error {
	return c.do(ctx, http.MethodDelete, "/v1/store/templates/"+url.PathEscape(name), nil)
}

// Check reads all that the server has stored, and mends what it can.
func (c *Client) Check(ctx context.Context) (api.CheckResult, error) {
	return call[api.CheckResult](ctx, c, http.MethodPost, "/v1/store/check", nil)
}

// Collect removes what the server has stored and no longer needs.
func (c *Client) Collect(ctx context.Context, request api.CollectRequest) (api.CollectResult, error) {
	return call[api.CollectResult](ctx, c, http.MethodPost, "/v1/store/gc", request)
}
