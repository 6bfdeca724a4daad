package service

import (
	"context"
	"io"

	"mitos.run/mitos/api"
)

// Templates builds the snapshots that sandboxes start from, and copies them to and from other places.
type Templates interface {
	// BuildTemplate builds a template, and replaces any template of the same name. It reports progress to ctx.
	BuildTemplate(ctx context.Context, request api.TemplateRequest) (api.Template, error)
	// AddContext stores the files of a tar archive as a build context, which builds can copy files from.
	AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error)
	// GetTemplate describes one template.
	GetTemplate(ctx context.Context, name string) (api.Template, error)
	// ListTemplates describes every template.
	ListTemplates(ctx context.Context) ([]api.Template, error)
	// RemoveTemplate deletes a template. Sandboxes that were started from it keep running.
	RemoveTemplate(ctx context.Context, name string) error

	// PushTemplate copies a template to the request's Ref. It reports progress to ctx.
	PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error)
	// PullTemplate copies a template from the request's Ref, and stores it under the request's Name. It reports progress to ctx.
	PullTemplate(ctx context.Context, request api.PullRequest) (api.Transfer, error)
	// UnpublishTemplate deletes a pushed template from the store that the server is configured with.
	UnpublishTemplate(ctx context.Context, name string) error
}

// Pools keeps spare sandboxes ready, so that a create need not wait for a restore.
type Pools interface {
	// CreatePool creates a pool, which then fills with spares in the background. It may report progress to ctx.
	CreatePool(ctx context.Context, request api.PoolRequest) (api.Pool, error)
	// ScalePool changes how many spares a pool keeps.
	ScalePool(ctx context.Context, name string, size api.PoolSize) (api.Pool, error)
	// RefreshPool replaces a pool's spares with new ones. It may report progress to ctx.
	RefreshPool(ctx context.Context, name string) (api.Pool, error)
	// GetPool describes one pool.
	GetPool(ctx context.Context, name string) (api.Pool, error)
	// ListPools describes every pool.
	ListPools(ctx context.Context) ([]api.Pool, error)
	// RemovePool deletes a pool and its spares. Sandboxes that were claimed from the pool keep running.
	RemovePool(ctx context.Context, name string) error
}
