package engine

import (
	"cmp"
	"context"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/pool"
	"mitos.run/mitos/internal/engine/sandbox"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/template"
)

// templateService implements service.Templates. It passes requests to the template store, and keeps each template's pools in step.
type templateService struct {
	options    Options
	templates  *template.Store
	pools      *pool.Set
	allowlists sandbox.Allowlists
}

// BuildTemplate implements service.Templates.
func (s templateService) BuildTemplate(ctx context.Context, request api.TemplateRequest) (_ api.Template, err error) {
	defer s.options.Telemetry.Measure(ctx, telemetry.Build)(&err)
	if err := s.checkNetwork(ctx, request.TemplateSpec); err != nil {
		return api.Template{}, err
	}
	built, err := s.templates.Build(ctx, service.CallerOf(ctx).Org, request)
	if err != nil {
		return built, err
	}
	return built, s.serveFromPools(built.Name)
}

func (s templateService) checkNetwork(ctx context.Context, spec api.TemplateSpec) error {
	return cmp.Or(s.allowlists.Check(ctx, spec.Network.Allow), s.allowlists.Check(ctx, spec.Network.BuildAllow))
}

// serveFromPools makes a template's pools serve its new build. Outside a cluster, it also gives the template a pool of its own name.
func (s templateService) serveFromPools(name string) error {
	s.pools.RefreshTemplate(name)
	if s.options.clustered() {
		return nil
	}
	return s.pools.EnsureDefault(name)
}

// AddContext implements service.Templates.
func (s templateService) AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error) {
	return s.templates.AddContext(ctx, service.CallerOf(ctx).Org, archive)
}

// HasContext reports whether the caller's org has uploaded the build context with this digest to this node.
func (s templateService) HasContext(ctx context.Context, digest string) (bool, error) {
	return s.templates.HasContext(ctx, service.CallerOf(ctx).Org, digest), nil
}

// GetTemplate implements service.Templates.
func (s templateService) GetTemplate(_ context.Context, name string) (api.Template, error) {
	return s.templates.Get(name)
}

// ListTemplates implements service.Templates.
func (s templateService) ListTemplates(context.Context) ([]api.Template, error) {
	return s.templates.List(), nil
}

// RemoveTemplate implements service.Templates. The pool of the same name goes with the template. Any other pool must be removed first.
func (s templateService) RemoveTemplate(ctx context.Context, name string) error {
	if err := s.pools.RemoveDefault(name); err != nil {
		return err
	}
	return s.templates.Remove(ctx, name)
}
