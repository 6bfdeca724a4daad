package engine

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/transfer"
)

var _ transfer.Node = (*Engine)(nil)

func accessOf(ctx context.Context, credentials *api.RegistryAuth) transfer.Access {
	return transfer.Access{Org: service.CallerOf(ctx).Org, Credentials: credentials}
}

// PushTemplate implements service.Service.
func (e *Engine) PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error) {
	to, err := e.Remotes.Open(ctx, request.Ref, accessOf(ctx, request.Credentials))
	if err != nil {
		return api.Transfer{}, err
	}
	return e.templates.Push(ctx, name, to)
}

// PullTemplate implements service.Service.
func (e *Engine) PullTemplate(ctx context.Context, request api.PullRequest) (api.Transfer, error) {
	from, err := e.Remotes.Open(ctx, request.Ref, accessOf(ctx, request.Credentials))
	if err != nil {
		return api.Transfer{}, err
	}
	arrival := e.arrival(ctx, request.Name)
	arrival.BuildID = request.Edition
	pulled, err := e.templates.Pull(ctx, from, arrival)
	if err != nil {
		return pulled, err
	}
	return pulled, e.offer(request.Name)
}

func (e *Engine) arrival(ctx context.Context, name string) template.Arrival {
	return template.Arrival{Name: name, DisksOnly: service.CallerOf(ctx).Org != "", Admit: func(spec api.TemplateSpec) error { return e.checkNetwork(ctx, spec) }}
}

// UnpublishTemplate implements service.Service.
func (e *Engine) UnpublishTemplate(ctx context.Context, name string) error {
	return e.Remotes.Unpublish(ctx, name, accessOf(ctx, nil))
}

// ExportTemplate implements transfer.Node.
func (e *Engine) ExportTemplate(ctx context.Context, name string, use func(store.Manifest, transfer.Reader) error) error {
	return e.templates.Export(ctx, name, use)
}

// ImportTemplate implements transfer.Node.
func (e *Engine) ImportTemplate(ctx context.Context, name string, m store.Manifest) ([]store.ID, error) {
	missing, err := e.templates.Import(ctx, m, e.arrival(ctx, name))
	if err != nil || len(missing) > 0 {
		return missing, err
	}
	return nil, e.offer(name)
}

// ReceiveChunks implements transfer.Node.
func (e *Engine) ReceiveChunks(ctx context.Context, name string, send func(transfer.Sink) error) error {
	return e.templates.Receive(ctx, name, send)
}
