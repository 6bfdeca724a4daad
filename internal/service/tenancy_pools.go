package service

import (
	"context"
	"strings"

	"mitos.run/mitos/api"
)

func showPool(ctx context.Context, p *api.Pool) bool {
	own := strings.HasSuffix(p.Name, orgSuffix(ctx))
	unqualify(ctx, &p.Name, &p.Template)
	return own
}

func (t tenancy) CreatePool(ctx context.Context, request api.PoolRequest) (api.Pool, error) {
	qualify(ctx, &request.Name, &request.Template)
	return showResult(ctx, showPool)(t.inner.CreatePool(ctx, request))
}

func (t tenancy) ScalePool(ctx context.Context, name string, size api.PoolSize) (api.Pool, error) {
	return showResult(ctx, showPool)(t.inner.ScalePool(ctx, qualified(ctx, name), size))
}

func (t tenancy) RefreshPool(ctx context.Context, name string) (api.Pool, error) {
	return showResult(ctx, showPool)(t.inner.RefreshPool(ctx, qualified(ctx, name)))
}

func (t tenancy) GetPool(ctx context.Context, name string) (api.Pool, error) {
	return showResult(ctx, showPool)(t.inner.GetPool(ctx, qualified(ctx, name)))
}

func (t tenancy) ListPools(ctx context.Context) ([]api.Pool, error) {
	return showOwn(ctx, showPool)(t.inner.ListPools(ctx))
}

func (t tenancy) RemovePool(ctx context.Context, name string) error {
	return t.inner.RemovePool(ctx, qualified(ctx, name))
}
