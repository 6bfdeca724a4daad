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

// Template describes one template.
func (c *Client) Template(ctx context.Context, name string) (api.Template, error) {
	return call[api.Template](ctx, c, http.MethodGet, "/v1/templates/"+url.PathEscape(name), nil)
}

// RemoveTemplate deletes a template. Sandboxes of the template keep running.
func (c *Client) RemoveTemplate(ctx context.Context, name string) error {
	return c.do(ctx, http.MethodDelete, "/v1/templates/"+url.PathEscape(name), nil)
}

// AddContext uploads a tar archive of files for build steps to copy. It returns the digest for TemplateSpec.Context.
func (c *Client) AddContext(ctx context.Context, archive io.Reader) (string, error) {
	added, err := call[api.BuildContext](ctx, c, http.MethodPost, "/v1/contexts", archive)
	return added.Digest, err
}

// PushTemplate copies a template to a registry, another node or the server's store.
func (c *Client) PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error) {
	return call[api.Transfer](ctx, c, http.MethodPost, "/v1/templates/"+url.PathEscape(name)+"/push", request)
}

// PullTemplate copies a template from a registry, another node or the server's store.
func (c *Client) PullTemplate(ctx context.Context, request api.PullRequest) (api.Transfer, error) {
	return call[api.Transfer](ctx, c, http.MethodPost, "/v1/pulls", request)
}

// UnpublishTemplate removes a template from the server's store.
func (c *Client) UnpublishTemplate(ctx context.Context, name string) error {
	return c.do(ctx, http.MethodDelete, "/v1/store/templates/"+url.PathEscape(name), nil)
}

// Check verifies all of the server's stored data, and repairs what it can.
func (c *Client) Check(ctx context.Context) (api.CheckResult, error) {
	return call[api.CheckResult](ctx, c, http.MethodPost, "/v1/store/check", nil)
}

// Collect removes stored data that the server no longer needs.
func (c *Client) Collect(ctx context.Context, request api.CollectRequest) (api.CollectResult, error) {
	return call[api.CollectResult](ctx, c, http.MethodPost, "/v1/store/gc", request)
}
