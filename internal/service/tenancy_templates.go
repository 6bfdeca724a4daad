package service

import (
	"context"
	"io"
	"strings"

	"mitos.run/mitos/api"
)

func showTemplate(ctx context.Context, t *api.Template) bool {
	defer unqualify(ctx, &t.Name)
	return strings.HasSuffix(t.Name, suffix(ctx))
}

func showPool(ctx context.Context, p *api.Pool) bool {
	defer unqualify(ctx, &p.Name, &p.Template)
	return strings.HasSuffix(p.Name, suffix(ctx))
}

func (t tenancy) BuildTemplate(ctx context.Context, request api.TemplateRequest) (api.Template, error) {
	qualify(ctx, &request.Name)
	return shown(ctx, showTemplate)(t.all.BuildTemplate(ctx, request))
}

func (t tenancy) GetTemplate(ctx context.Context, name string) (api.Template, error) {
	return shown(ctx, showTemplate)(t.all.GetTemplate(ctx, qualified(ctx, name)))
}

func (t tenancy) ListTemplates(ctx context.Context) ([]api.Template, error) {
	return allShown(ctx, showTemplate)(t.all.ListTemplates(ctx))
}

func (t tenancy) RemoveTemplate(ctx context.Context, name string) error {
	return t.all.RemoveTemplate(ctx, qualified(ctx, name))
}

// AddContext is narrowed by the service itself.
func (t tenancy) AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error) {
	return t.all.AddContext(ctx, archive)
}

func showTransfer(ctx context.Context, t *api.Transfer) bool {
	unqualify(ctx, &t.Template)
	return true
}

func (t tenancy) PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error) {
	return shown(ctx, showTransfer)(t.all.PushTemplate(ctx, qualified(ctx, name), request))
}

func (t tenancy) PullTemplate(ctx context.Context, request api.PullRequest) (api.Transfer, error) {
	qualify(ctx, &request.Name)
	return shown(ctx, showTransfer)(t.all.PullTemplate(ctx, request))
}

// UnpublishTemplate is narrowed by the service itself, as is every name in the store.
func (t tenancy) UnpublishTemplate(ctx context.Context, name string) error {
	return t.all.UnpublishTemplate(ctx, name)
}

func operatorOnly(ctx context.Context) error {
	if CallerOf(ctx).Org == "" {
		return nil
	}
	return api.NewError(api.CodeForbidden, "the request was refused", "it concerns every org", "Ask the server's operator.")
}

func (t tenancy) Check(ctx context.Context) (api.CheckResult, error) {
	if err := operatorOnly(ctx); err != nil {
		return api.CheckResult{}, err
	}
	return t.all.Check(ctx)
}

func (t tenancy) Collect(ctx context.Context, request api.CollectRequest) (api.CollectResult, error) {
	if err := operatorOnly(ctx); err != nil {
		return api.CollectResult{}, err
	}
	return t.all.Collect(ctx, request)
}

func (t tenancy) CreatePool(ctx context.Context, request api.PoolRequest) (api.Pool, error) {
	qualify(ctx, &request.Name, &request.Template)
	return shown(ctx, showPool)(t.all.CreatePool(ctx, request))
}

func (t tenancy) ScalePool(ctx context.Context, name string, size api.PoolSize) (api.Pool, error) {
	return shown(ctx, showPool)(t.all.ScalePool(ctx, qualified(ctx, name), size))
}

func (t tenancy) RefreshPool(ctx context.Context, name string) (api.Pool, error) {
	return shown(ctx, showPool)(t.all.RefreshPool(ctx, qualified(ctx, name)))
}

func (t tenancy) GetPool(ctx context.Context, name string) (api.Pool, error) {
	return shown(ctx, showPool)(t.all.GetPool(ctx, qualified(ctx, name)))
}

func (t tenancy) ListPools(ctx context.Context) ([]api.Pool, error) {
	return allShown(ctx, showPool)(t.all.ListPools(ctx))
}

func (t tenancy) RemovePool(ctx context.Context, name string) error {
	return t.all.RemovePool(ctx, qualified(ctx, name))
}
