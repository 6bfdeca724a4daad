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
