package service

import (
	"context"

	"mitos.run/mitos/api"
)

// operatorOnly refuses every caller that belongs to an org.
func operatorOnly(ctx context.Context) error {
	if CallerOf(ctx).Org == "" {
		return nil
	}
	return api.NewError(api.CodeForbidden, "the request was refused", "this operation affects every org, so only the operator may run it", "Ask the server's operator.")
}

func (t tenancy) Check(ctx context.Context) (api.CheckResult, error) {
	if err := operatorOnly(ctx); err != nil {
		return api.CheckResult{}, err
	}
	return t.inner.Check(ctx)
}

func (t tenancy) Collect(ctx context.Context, request api.CollectRequest) (api.CollectResult, error) {
	if err := operatorOnly(ctx); err != nil {
		return api.CollectResult{}, err
	}
	return t.inner.Collect(ctx, request)
}
