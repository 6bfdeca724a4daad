package node

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/kube/rpc"
)

func (c client) Get(ctx context.Context, id string) (api.Sandbox, error) {
	return rpc.Get[api.Sandbox](ctx, c.remote, "Get", id)
}

func (c client) List(ctx context.Context) ([]api.Sandbox, error) {
	return rpc.Get[[]api.Sandbox](ctx, c.remote, "List")
}

func (c client) Terminate(ctx context.Context, id string, request api.TerminateRequest) (api.Commit, error) {
	return rpc.Get[api.Commit](ctx, c.remote, "Terminate", id, request)
}

func (c client) Fate(ctx context.Context, id string) (string, error) {
	return rpc.Get[string](ctx, c.remote, "Fate", id)
}

func (c client) Logs(ctx context.Context, id string) ([]byte, error) {
	return rpc.Get[[]byte](ctx, c.remote, "Logs", id)
}

func (c client) SetTTL(ctx context.Context, id string, seconds int64) (api.Sandbox, error) {
	return rpc.Get[api.Sandbox](ctx, c.remote, "SetTTL", id, seconds)
}

func (c client) SetMetadata(ctx context.Context, id string, request api.MetadataRequest) (api.Sandbox, error) {
	return rpc.Get[api.Sandbox](ctx, c.remote, "SetMetadata", id, request)
}

func (c client) GetNetwork(ctx context.Context, id string) (api.NetworkStatus, error) {
	return rpc.Get[api.NetworkStatus](ctx, c.remote, "GetNetwork", id)
}

func (c client) SetNetwork(ctx context.Context, id string, network api.Network) (api.NetworkStatus, error) {
	return rpc.Get[api.NetworkStatus](ctx, c.remote, "SetNetwork", id, network)
}

func (c client) Metering(ctx context.Context) (api.Metering, error) {
	return rpc.Get[api.Metering](ctx, c.remote, "Metering")
}

func (c client) Pause(ctx context.Context, id string) (api.Sandbox, error) {
	return rpc.Get[api.Sandbox](ctx, c.remote, "Pause", id)
}

func (c client) Resume(ctx context.Context, id string, request api.ResumeRequest) (api.Sandbox, error) {
	return rpc.Get[api.Sandbox](ctx, c.remote, "Resume", id, request)
}

func (c client) Rollback(ctx context.Context, id string, request api.RollbackRequest) (api.Sandbox, error) {
	return rpc.Get[api.Sandbox](ctx, c.remote, "Rollback", id, request)
}

func (c client) Bind(ctx context.Context, id string, request api.BindRequest) (api.Sandbox, error) {
	return rpc.Get[api.Sandbox](ctx, c.remote, "Bind", id, request)
}

func (c client) Commit(ctx context.Context, id string, request api.CommitRequest) (api.Commit, error) {
	return rpc.Get[api.Commit](ctx, c.remote, "Commit", id, request)
}

func (c client) Checkpoint(ctx context.Context, id string, request api.CheckpointRequest) (api.Checkpoint, error) {
	return rpc.Get[api.Checkpoint](ctx, c.remote, "Checkpoint", id, request)
}

func (c client) ForkPoint(ctx context.Context, id string, request api.ForkRequest) (engine.ForkPoint, error) {
	return rpc.Get[engine.ForkPoint](ctx, c.remote, "ForkPoint", id, request)
}

func (c client) PutPool(ctx context.Context, request api.PoolRequest, batch string) error {
	return rpc.Do(ctx, c.remote, "PutPool", request, batch)
}

func (c client) RemovePool(ctx context.Context, name string) error {
	return rpc.Do(ctx, c.remote, "RemovePool", name)
}
