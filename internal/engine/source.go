package engine

import (
	"cmp"
	"context"
	"errors"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/pack"
)

// sourceOf says what a request is made from, and names the pool that may serve it, if any.
func (e *Engine) sourceOf(request api.CreateRequest) (source api.PoolRequest, err error) {
	if request.Pool != "" {
		pool, err := e.GetPool(context.Background(), request.Pool)
		return pool.PoolRequest, err
	}
	source.Name, source.Template, source.Resources = request.Template, request.Template, request.Resources
	if request.Template == "" {
		source.Image = cmp.Or(request.Image, request.LanguagePack, pack.Default)
		source.Name = template.DefaultName(source.Image)
	}
	if request.Resources != (api.Resources{}) {
		source.Name = ""
	}
	return source, nil
}

// withSnapshot lends use the snapshot of a source. If the VMM refuses that, it builds a new one and tries once more.
func (e *Engine) withSnapshot(ctx context.Context, source api.PoolSpec, use func(*template.Lease) error) (err error) {
	for range 2 {
		var lease *template.Lease
		if lease, err = e.lease(ctx, source); err != nil {
			return err
		}
		if err = use(lease); !api.HasCode(err, api.CodeIncompatibleSnapshot) {
			lease.Release()
			return err
		}
		e.Log.Warn("discarding a template's snapshot", "template", lease.Template, "error", err)
		err = errors.Join(err, lease.Discard())
		lease.Release()
	}
	return err
}

func (e *Engine) lease(ctx context.Context, source api.PoolSpec) (_ *template.Lease, err error) {
	ctx, end := span.Begin(ctx, "template")
	defer end(&err)
	if err := e.Host.Offers(source.Isolation); err != nil {
		return nil, err
	} else if source.Template != "" {
		return e.templates.ForTemplate(ctx, source.Template, source.Resources)
	}
	return e.templates.ForImage(ctx, source.Image, source.Resources)
}
