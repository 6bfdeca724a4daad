package client

import (
	"context"
	"net/http"
	"net/url"

	"mitos.run/mitos/api"
)

// WhoAmI describes the client's key.
func (c *Client) WhoAmI(ctx context.Context) (api.Identity, error) {
	return call[api.Identity](ctx, c, http.MethodGet, "/v1/whoami", nil)
}

// CreateKey issues an API key. Only this call returns the key's token.
func (c *Client) CreateKey(ctx context.Context, request api.KeyRequest) (api.Key, error) {
	return call[api.Key](ctx, c, http.MethodPost, "/v1/keys", request)
}

// Keys lists API keys, oldest first.
func (c *Client) Keys(ctx context.Context) ([]api.Key, error) {
	list, err := call[api.KeyList](ctx, c, http.MethodGet, "/v1/keys", nil)
	return list.Keys, err
}

// RevokeKey revokes an API key, and the tokens of the sandboxes that the key created.
func (c *Client) RevokeKey(ctx context.Context, id string) error {
	return c.do(ctx, http.MethodDelete, "/v1/keys/"+url.PathEscape(id), nil)
}
