package client

import (
	"context"
	"net/http"
	"net/url"

	"mitos.run/mitos/api"
)

func poolPath(name string) string { return "/v1/pools/" + url.PathEscape(name) }

// CreatePool makes a pool, which then fills in the background.
func (c *Client) CreatePool(ctx context.Context, request api.PoolRequest) (api.Pool, error) {
	return call[api.Pool](ctx, c, http.MethodPost, "/v1/pools", request)
}

// Pools describes every pool.
func (c *Client) Pools(ctx context.Context) ([]api.Pool, error) {
	list, err := call[api.PoolList](ctx, c, http.MethodGet, "/v1/pools", nil)
	return list.Pools, err
}

// Pool describes one pool.
func (c *Client) Pool(ctx context.Context, name string) (api.Pool, error) {
	return call[api.Pool](ctx, c, http.MethodGet, poolPath(name), nil)
}

// ScalePool replaces a pool's size.
func (c *Client) ScalePool(ctx context.Context, name string, size api.PoolSize) (api.Pool, error) {
	return call[api.Pool](ctx, c, http.MethodPost, poolPath(name)+"/scale", size)
}

// RefreshPool pulls the pool's image tag again, and replaces the pool's spares.
func (c *Client) RefreshPool(ctx context.Context, name string) (api.Pool, error) {
	return call[api.Pool](ctx, c, http.MethodPost, poolPath(name)+"/refresh", nil)
}

// RemovePool deletes a pool and its spares. Sandboxes that were taken from the pool keep running.
func (c *Client) RemovePool(ctx context.Context, name string) error {
	return c.do(ctx, http.MethodDelete, poolPath(name), nil)
}
