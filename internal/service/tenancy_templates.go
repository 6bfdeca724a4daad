package service

import (
	"context"
	"io"
	"strings"

	"mitos.run/mitos/api"
)

func showTemplate(ctx context.Context, t *api.Template) bool {
	own := strings.HasSuffix(t.Name, orgSuffix(ctx))
	unqualify(ctx, &t.Name)
	return own
}

func (t tenancy) BuildTemplate(ctx context.Context, request api.TemplateRequest) (api.Template, error) {
	qualify(ctx, &request.Name)
	return showResult(ctx, showTemplate)(t.inner.BuildTemplate(ctx, request))
}

func (t tenancy) GetTemplate(ctx context.Context, name string) (api.Template, error) {
	return showResult(ctx, showTemplate)(t.inner.GetTemplate(ctx, qualified(ctx, name)))
}

func (t tenancy) ListTemplates(ctx context.Context) ([]api.Template, error) {
	return showOwn(ctx, showTemplate)(t.inner.ListTemplates(ctx))
}

func (t tenancy) RemoveTemplate(ctx context.Context, name string) error {
	return t.inner.RemoveTemplate(ctx, qualified(ctx, name))
}

// AddContext needs no check, because the inner service keeps each org's build contexts apart.
func (t tenancy) AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error) {
	return t.inner.AddContext(ctx, archive)
}

func showTransfer(ctx context.Context, t *api.Transfer) bool {
	unqualify(ctx, &t.Template)
	return true
}

func (t tenancy) PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error) {
	return showResult(ctx, showTransfer)(t.inner.PushTemplate(ctx, qualified(ctx, name), request))
}

func (t tenancy) PullTemplate(ctx context.Context, request api.PullRequest) (api.Transfer, error) {
	qualify(ctx, &request.Name)
	return showResult(ctx, showTransfer)(t.inner.PullTemplate(ctx, request))
}

// UnpublishTemplate needs no check, because the inner service applies the caller's org to every name in the store.
func (t tenancy) UnpublishTemplate(ctx context.Context, name string) error {
	return t.inner.UnpublishTemplate(ctx, name)
}
