package service

import (
	"context"
	"strings"

	"mitos.run/mitos/api"
)

func showSandbox(ctx context.Context, s *api.Sandbox) bool {
	unqualify(ctx, &s.Name, &s.Template, &s.Pool, &s.Workspace)
	return CallerOf(ctx).Sees(s.Org)
}

func showCheckpoint(ctx context.Context, c *api.Checkpoint) bool {
	unqualify(ctx, &c.Template)
	return CallerOf(ctx).Sees(c.Org)
}

// onSandbox runs call with a sandbox's id, after checking that the sandbox belongs to the caller.
func onSandbox[T any](ctx context.Context, t tenancy, idOrName string, call func(id string) (T, error)) (none T, _ error) {
	if CallerOf(ctx).Org == "" {
		return call(idOrName)
	}
	found, err := t.Get(ctx, idOrName)
	if err != nil {
		return none, err
	}
	return call(found.ID)
}

func (t tenancy) Get(ctx context.Context, idOrName string) (api.Sandbox, error) {
	if CallerOf(ctx).Org == "" {
		return t.inner.Get(ctx, idOrName)
	}
	for _, candidate := range []string{idOrName, qualified(ctx, idOrName)} {
		if found, err := t.inner.Get(ctx, candidate); err == nil && showSandbox(ctx, &found) {
			return found, nil
		} else if err != nil && !api.HasCode(err, api.CodeNotFound) {
			return api.Sandbox{}, err
		}
	}
	return api.Sandbox{}, NoSandbox(idOrName)
}

// Create lets a repeat of an idempotent create through even if its checkpoint has been removed since.
func (t tenancy) Create(ctx context.Context, request api.CreateRequest) (api.Sandbox, error) {
	var noCheckpoint error
	if request.Snapshot != "" {
		found, err := t.inner.GetCheckpoint(ctx, request.Snapshot)
		switch {
		case api.HasCode(err, api.CodeNotFound) && request.IdempotencyKey != "":
			noCheckpoint = err
		case err != nil:
			return api.Sandbox{}, err
		case !CallerOf(ctx).Sees(found.Org):
			return api.Sandbox{}, NoCheckpoint(request.Snapshot)
		}
	}
	qualify(ctx, &request.Name, &request.Template, &request.Pool, &request.Workspace)
	created, err := t.inner.Create(ctx, request)
	// Any other answer would tell a missing checkpoint from another org's.
	if visible := showSandbox(ctx, &created); noCheckpoint != nil && (err != nil || !visible) {
		return api.Sandbox{}, noCheckpoint
	}
	return created, err
}

// Fork does not look the parent up, because the parent of a repeated fork may have ended, and its name may have gone to another sandbox.
// The inner service checks the orgs of the parent and the children.
func (t tenancy) Fork(ctx context.Context, idOrName string, request api.ForkRequest) (api.ForkResult, error) {
	if CallerOf(ctx).Org == "" {
		return t.inner.Fork(ctx, idOrName, request)
	}
	parent := idOrName
	if !strings.HasPrefix(parent, SandboxIDPrefix) && !strings.HasSuffix(parent, orgSuffix(ctx)) {
		parent = qualified(ctx, parent)
	}
	result, err := t.inner.Fork(ctx, parent, request)
	if api.HasCode(err, api.CodeNotFound) && err.Error() == NoSandbox(parent).Error() {
		return api.ForkResult{}, NoSandbox(idOrName)
	}
	result.Sandboxes, err = showOwn(ctx, showSandbox)(result.Sandboxes, err)
	return result, err
}

func (t tenancy) Terminate(ctx context.Context, id string, request api.TerminateRequest) (api.Commit, error) {
	return showResult(ctx, showCommit)(onSandbox(ctx, t, id, func(id string) (api.Commit, error) { return t.inner.Terminate(ctx, id, request) }))
}

// changeSandbox runs call on one of the caller's sandboxes, and strips the org from the description that call returns.
func (t tenancy) changeSandbox(ctx context.Context, id string, call func(id string) (api.Sandbox, error)) (api.Sandbox, error) {
	return showResult(ctx, showSandbox)(onSandbox(ctx, t, id, call))
}

func (t tenancy) SetTTL(ctx context.Context, id string, seconds int64) (api.Sandbox, error) {
	return t.changeSandbox(ctx, id, func(id string) (api.Sandbox, error) { return t.inner.SetTTL(ctx, id, seconds) })
}

func (t tenancy) SetMetadata(ctx context.Context, id string, request api.MetadataRequest) (api.Sandbox, error) {
	return t.changeSandbox(ctx, id, func(id string) (api.Sandbox, error) { return t.inner.SetMetadata(ctx, id, request) })
}

func (t tenancy) Pause(ctx context.Context, id string) (api.Sandbox, error) {
	return t.changeSandbox(ctx, id, func(id string) (api.Sandbox, error) { return t.inner.Pause(ctx, id) })
}

func (t tenancy) Resume(ctx context.Context, id string, request api.ResumeRequest) (api.Sandbox, error) {
	return t.changeSandbox(ctx, id, func(id string) (api.Sandbox, error) { return t.inner.Resume(ctx, id, request) })
}

func (t tenancy) Rollback(ctx context.Context, id string, request api.RollbackRequest) (api.Sandbox, error) {
	return t.changeSandbox(ctx, id, func(id string) (api.Sandbox, error) { return t.inner.Rollback(ctx, id, request) })
}

func (t tenancy) List(ctx context.Context) ([]api.Sandbox, error) {
	return showOwn(ctx, showSandbox)(t.inner.List(ctx))
}

func (t tenancy) Logs(ctx context.Context, id string) ([]byte, error) {
	return onSandbox(ctx, t, id, func(id string) ([]byte, error) { return t.inner.Logs(ctx, id) })
}

func (t tenancy) GetNetwork(ctx context.Context, id string) (api.NetworkStatus, error) {
	return onSandbox(ctx, t, id, func(id string) (api.NetworkStatus, error) { return t.inner.GetNetwork(ctx, id) })
}

func (t tenancy) SetNetwork(ctx context.Context, id string, network api.Network) (api.NetworkStatus, error) {
	return onSandbox(ctx, t, id, func(id string) (api.NetworkStatus, error) { return t.inner.SetNetwork(ctx, id, network) })
}

func (t tenancy) Guest(ctx context.Context, id string) (Guest, error) {
	return onSandbox(ctx, t, id, func(id string) (Guest, error) { return t.inner.Guest(ctx, id) })
}

// Authenticate needs no check, because it runs before the caller is known.
func (t tenancy) Authenticate(ctx context.Context, token string) (api.Sandbox, error) {
	return t.inner.Authenticate(ctx, token)
}

// Metering leaves the filtering by org to the inner service, because only that can count shared memory once.
func (t tenancy) Metering(ctx context.Context) (api.Metering, error) { return t.inner.Metering(ctx) }

func (t tenancy) Checkpoint(ctx context.Context, id string, request api.CheckpointRequest) (api.Checkpoint, error) {
	return showResult(ctx, showCheckpoint)(onSandbox(ctx, t, id, func(id string) (api.Checkpoint, error) { return t.inner.Checkpoint(ctx, id, request) }))
}

func (t tenancy) ListCheckpoints(ctx context.Context, id string) ([]api.Checkpoint, error) {
	if id == "" {
		return showOwn(ctx, showCheckpoint)(t.inner.ListCheckpoints(ctx, ""))
	}
	own, err := onSandbox(ctx, t, id, func(id string) ([]api.Checkpoint, error) { return t.inner.ListCheckpoints(ctx, id) })
	for i := range own {
		showCheckpoint(ctx, &own[i])
	}
	return own, err
}

func (t tenancy) GetCheckpoint(ctx context.Context, checkpoint string) (api.Checkpoint, error) {
	found, err := t.inner.GetCheckpoint(ctx, checkpoint)
	if err == nil && !showCheckpoint(ctx, &found) {
		return api.Checkpoint{}, NoCheckpoint(checkpoint)
	}
	return found, err
}

func (t tenancy) RemoveCheckpoint(ctx context.Context, checkpoint string) error {
	if _, err := t.GetCheckpoint(ctx, checkpoint); err != nil {
		return err
	}
	return t.inner.RemoveCheckpoint(ctx, checkpoint)
}
