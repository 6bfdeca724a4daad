package service

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// oneSandbox is a Service with a single sandbox, which belongs to the org acme and has one checkpoint.
type oneSandbox struct{ Service }

func (oneSandbox) Get(_ context.Context, id string) (api.Sandbox, error) {
	if id != "sb-1" && id != "web@acme" {
		return api.Sandbox{}, NoSandbox(id)
	}
	return api.Sandbox{ID: "sb-1", Name: "web@acme", Org: "acme"}, nil
}

func (oneSandbox) Checkpoint(context.Context, string, api.CheckpointRequest) (api.Checkpoint, error) {
	return api.Checkpoint{Template: "app@acme", Org: "acme"}, nil
}

func (oneSandbox) ListCheckpoints(context.Context, string) ([]api.Checkpoint, error) {
	return []api.Checkpoint{{Template: "app@acme", Org: "acme"}}, nil
}

func TestAnOrgFindsOnlyItsOwnSandbox(t *testing.T) {
	for _, id := range []string{"sb-1", "web", "web@acme"} {
		found, err := Tenancy(oneSandbox{}).Get(As(t.Context(), Caller{Org: "acme"}), id)
		require.NoError(t, err)
		require.Equal(t, "web", found.Name)
		found, err = Tenancy(oneSandbox{}).Get(As(t.Context(), Caller{Org: "other"}), id)
		require.Equal(t, NoSandbox(id), err)
		require.Zero(t, found)
	}
}

func TestACheckpointsTemplateNameHasNoOrgSuffix(t *testing.T) {
	ctx, tenant := As(t.Context(), Caller{Org: "acme"}), Tenancy(oneSandbox{})
	made, err := tenant.Checkpoint(ctx, "web", api.CheckpointRequest{})
	require.NoError(t, err)
	require.Equal(t, "app", made.Template)
	listed, err := tenant.ListCheckpoints(ctx, "web")
	require.NoError(t, err)
	require.Equal(t, []api.Checkpoint{made}, listed)
}

// repeater is a Service that has only the result of one earlier request of the org acme. The parent and the checkpoint of that request are gone.
// It also has a checkpoint of the org rival.
type repeater struct{ Service }

var child = api.Sandbox{ID: "sb-2", Org: "acme", Template: "app@acme", Token: "the token"}

func (repeater) Fork(ctx context.Context, id string, request api.ForkRequest) (api.ForkResult, error) {
	if request.IdempotencyKey != "key" || id != "sb-1" && id != "web@acme" || !CallerOf(ctx).Sees(child.Org) {
		return api.ForkResult{}, NoSandbox(id)
	}
	return api.ForkResult{Sandboxes: []api.Sandbox{child}}, nil
}

func (repeater) GetCheckpoint(_ context.Context, id string) (api.Checkpoint, error) {
	if id != "rivals" {
		return api.Checkpoint{}, NoCheckpoint(id)
	}
	return api.Checkpoint{ID: id, Org: "rival"}, nil
}

func (repeater) Create(_ context.Context, request api.CreateRequest) (api.Sandbox, error) {
	if request.IdempotencyKey != "key" {
		return api.Sandbox{}, OverQuota("the key has too many sandboxes", "Terminate some")
	}
	return child, nil
}

func TestARepeatedForkNeedsNoParent(t *testing.T) {
	tenant, repeat := Tenancy(repeater{}), api.ForkRequest{IdempotencyKey: "key"}
	for _, id := range []string{"sb-1", "web", "web@acme"} {
		forked, err := tenant.Fork(As(t.Context(), Caller{Org: "acme"}), id, repeat)
		require.NoError(t, err)
		require.Equal(t, []api.Sandbox{{ID: child.ID, Org: "acme", Template: "app", Token: child.Token}}, forked.Sandboxes)
		forked, err = tenant.Fork(As(t.Context(), Caller{Org: "rival"}), id, repeat)
		require.Equal(t, NoSandbox(id), err)
		require.Empty(t, forked.Sandboxes)
		_, err = tenant.Fork(As(t.Context(), Caller{Org: "acme"}), id, api.ForkRequest{IdempotencyKey: "another"})
		require.Equal(t, NoSandbox(id), err)
	}
}

func TestARepeatedCreateNeedsNoCheckpoint(t *testing.T) {
	create := func(org, checkpoint, key string) (api.Sandbox, error) {
		return Tenancy(repeater{}).Create(As(t.Context(), Caller{Org: org}), api.CreateRequest{Snapshot: checkpoint, IdempotencyKey: key})
	}
	created, err := create("acme", "removed", "key")
	require.NoError(t, err)
	require.Equal(t, child.Token, created.Token)
	for _, refused := range [][3]string{{"acme", "rivals", "key"}, {"acme", "removed", "another"}, {"acme", "removed", ""}, {"rival", "removed", "key"}} {
		created, err := create(refused[0], refused[1], refused[2])
		require.Equal(t, NoCheckpoint(refused[1]), err)
		require.Zero(t, created)
	}
}
