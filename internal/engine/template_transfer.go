package engine

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/transfer"
)

// This file moves templates to and from registries, stores and other nodes.

func accessOf(ctx context.Context, credentials *api.RegistryAuth) transfer.Access {
	return transfer.Access{Org: service.CallerOf(ctx).Org, Credentials: credentials}
}

// PushTemplate implements service.Templates.
func (s templateService) PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error) {
	to, err := s.options.Remotes.Open(ctx, request.Ref, accessOf(ctx, request.Credentials))
	if err != nil {
		return api.Transfer{}, err
	}
	return s.templates.Push(ctx, name, to)
}

// PullTemplate implements service.Templates.
func (s templateService) PullTemplate(ctx context.Context, request api.PullRequest) (api.Transfer, error) {
	from, err := s.options.Remotes.Open(ctx, request.Ref, accessOf(ctx, request.Credentials))
	if err != nil {
		return api.Transfer{}, err
	}
	options := s.importOptions(ctx, request.Name)
	options.BuildID = request.Edition
	pulled, err := s.templates.Pull(ctx, from, options)
	if err != nil {
		return pulled, err
	}
	return pulled, s.serveFromPools(request.Name)
}

func (s templateService) importOptions(ctx context.Context, name string) template.ImportOptions {
	return template.ImportOptions{Name: name, DisksOnly: service.CallerOf(ctx).Org != "", Admit: func(spec api.TemplateSpec) error { return s.checkNetwork(ctx, spec) }}
}

// UnpublishTemplate implements service.Templates.
func (s templateService) UnpublishTemplate(ctx context.Context, name string) error {
	return s.options.Remotes.Unpublish(ctx, name, accessOf(ctx, nil))
}

// ExportTemplate implements transfer.Node.
func (s templateService) ExportTemplate(ctx context.Context, name string, use func(store.Manifest, transfer.Reader) error) error {
	return s.templates.Export(ctx, name, use)
}

// ImportTemplate implements transfer.Node.
func (s templateService) ImportTemplate(ctx context.Context, name string, m store.Manifest) ([]store.ID, error) {
	missing, err := s.templates.Import(ctx, m, s.importOptions(ctx, name))
	if err != nil || len(missing) > 0 {
		return missing, err
	}
	return nil, s.serveFromPools(name)
}

// ReceiveChunks implements transfer.Node.
func (s templateService) ReceiveChunks(ctx context.Context, name string, send func(transfer.Sink) error) error {
	return s.templates.Receive(ctx, name, send)
}
