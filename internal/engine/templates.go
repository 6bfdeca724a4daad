package engine

import (
	"cmp"
	"context"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/template"
)

// BuildTemplate implements service.Service. It leaves a pool of the same name, unless there is one.
func (e *Engine) BuildTemplate(ctx context.Context, request api.TemplateRequest) (_ api.Template, err error) {
	defer e.Telemetry.Measure(ctx, telemetry.Build)(&err)
	if err := e.checkNetwork(ctx, request.TemplateSpec); err != nil {
		return api.Template{}, err
	}
	built, err := e.templates.Build(ctx, service.CallerOf(ctx).Org, request)
	if err != nil {
		return built, err
	}
	return built, e.offer(built.Name)
}

func (e *Engine) checkNetwork(ctx context.Context, spec api.TemplateSpec) error {
	return cmp.Or(e.checkAllow(ctx, spec.Network.Allow), e.checkAllow(ctx, spec.Network.BuildAllow))
}

// offer makes the pools of a template that is new serve it.
func (e *Engine) offer(name string) (err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, p := range e.poolsOf(name) {
		e.emptyPool(p)
	}
	if e.pools[name] == nil && !e.clustered() {
		_, err = e.storePool(api.PoolRequest{Name: name, PoolSpec: api.PoolSpec{Template: name, PoolSize: e.defaultSize()}})
	}
	return err
}

// AddContext implements service.Service.
func (e *Engine) AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error) {
	return e.templates.AddContext(ctx, service.CallerOf(ctx).Org, archive)
}

// GetTemplate implements service.Service.
func (e *Engine) GetTemplate(_ context.Context, name string) (api.Template, error) {
	return e.templates.Get(name)
}

// ListTemplates implements service.Service.
func (e *Engine) ListTemplates(context.Context) ([]api.Template, error) {
	return e.templates.List(), nil
}

// RemoveTemplate implements service.Service. The pool of the same name goes with it; any other must go first.
func (e *Engine) RemoveTemplate(ctx context.Context, name string) error {
	e.mu.Lock()
	users := e.poolsOf(name)
	var err error
	for _, p := range users {
		if p.Name != name {
			err = service.TemplateInUse(name, p.Name)
		}
	}
	if err == nil && len(users) > 0 {
		err = e.removePool(users[0])
	}
	e.mu.Unlock()
	if err != nil {
		return err
	}
	return e.templates.Remove(ctx, name)
}

// poolsOf needs the lock.
func (e *Engine) poolsOf(templateName string) (users []*pool) {
	for _, p := range e.pools {
		if p.Template == templateName || p.Image != "" && template.DefaultName(p.Image) == templateName {
			users = append(users, p)
		}
	}
	return users
}
