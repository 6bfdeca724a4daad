package node

import (
	"context"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/rpc"
)

func (c client) ListCheckpoints(ctx context.Context, id string) ([]api.Checkpoint, error) {
	return rpc.Get[[]api.Checkpoint](ctx, c.remote, "ListCheckpoints", id)
}

func (c client) GetCheckpoint(ctx context.Context, checkpoint string) (api.Checkpoint, error) {
	return rpc.Get[api.Checkpoint](ctx, c.remote, "GetCheckpoint", checkpoint)
}

func (c client) PullCheckpoint(ctx context.Context, peer, checkpoint string) (int64, error) {
	return rpc.Get[int64](ctx, c.remote, "PullCheckpoint", peer, checkpoint)
}

func (c client) RemoveCheckpoint(ctx context.Context, checkpoint string) error {
	return rpc.Do(ctx, c.remote, "RemoveCheckpoint", checkpoint)
}

func (c client) GetTemplate(ctx context.Context, name string) (api.Template, error) {
	return rpc.Get[api.Template](ctx, c.remote, "GetTemplate", name)
}

func (c client) RemoveTemplate(ctx context.Context, name string) error {
	return rpc.Do(ctx, c.remote, "RemoveTemplate", name)
}

func (c client) AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error) {
	return rpc.Get[api.BuildContext](ctx, c.remote, "AddContext", rpc.In{Reader: archive})
}

func (c client) HasContext(ctx context.Context, digest string) (bool, error) {
	return rpc.Get[bool](ctx, c.remote, "HasContext", digest)
}

func (c client) PushTemplate(ctx context.Context, name string, request api.PushRequest) (api.Transfer, error) {
	return rpc.Get[api.Transfer](ctx, c.remote, "PushTemplate", name, request)
}

func (c client) MirrorWorkspace(ctx context.Context, name, identity, peer string) error {
	return rpc.Do(ctx, c.remote, "MirrorWorkspace", name, identity, peer)
}

func (c client) SetHead(ctx context.Context, name, revision string) error {
	return rpc.Do(ctx, c.remote, "SetHead", name, revision)
}

func (c client) HeadCheckpoint(ctx context.Context, name string) (string, error) {
	return rpc.Get[string](ctx, c.remote, "HeadCheckpoint", name)
}

func (c client) RemoveWorkspace(ctx context.Context, name string) error {
	return rpc.Do(ctx, c.remote, "RemoveWorkspace", name)
}

func (c client) ListRevisions(ctx context.Context, name string) ([]api.Revision, error) {
	return rpc.Get[[]api.Revision](ctx, c.remote, "ListRevisions", name)
}

func (c client) GetRevision(ctx context.Context, name, revision string) (api.Revision, error) {
	return rpc.Get[api.Revision](ctx, c.remote, "GetRevision", name, revision)
}

func (c client) DiffRevision(ctx context.Context, name, revision, against string) (api.Diff, error) {
	return rpc.Get[api.Diff](ctx, c.remote, "DiffRevision", name, revision, against)
}

func (c client) Branch(ctx context.Context, name string, request api.BranchRequest) (api.Revision, error) {
	return rpc.Get[api.Revision](ctx, c.remote, "Branch", name, request)
}

func (c client) ImportFiles(ctx context.Context, name, message string, archive io.Reader) (api.Commit, error) {
	return rpc.Get[api.Commit](ctx, c.remote, "ImportFiles", name, message, rpc.In{Reader: archive})
}

func (c client) ExportFiles(ctx context.Context, name, revision string, archive io.Writer) error {
	return rpc.Do(ctx, c.remote, "ExportFiles", name, revision, rpc.Out{Writer: archive})
}

func (c client) PushRevision(ctx context.Context, name, revision string, request api.RevisionPushRequest) (api.GitPush, error) {
	return rpc.Get[api.GitPush](ctx, c.remote, "PushRevision", name, revision, request)
}

func (c client) Check(ctx context.Context) (api.CheckResult, error) {
	return rpc.Get[api.CheckResult](ctx, c.remote, "Check")
}

func (c client) Collect(ctx context.Context, request api.CollectRequest) (api.CollectResult, error) {
	return rpc.Get[api.CollectResult](ctx, c.remote, "Collect", request)
}
