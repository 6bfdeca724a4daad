package engine

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/scope"
)

// familyOf returns the scope that holds a checkpoint, or one that does not if there is none.
func (e *Engine) familyOf(checkpoint string) *scope.Scope {
	if family, known := e.families.Load(checkpoint); known {
		return family.(*scope.Scope)
	}
	return e.Scopes.Node
}

// findCheckpoints notes where those of an earlier engine lie.
func (e *Engine) findCheckpoints() error {
	return e.eachCheckpoint(func(id string, family *scope.Scope) { e.families.Store(id, family) })
}

func (e *Engine) eachCheckpoint(visit func(id string, family *scope.Scope)) error {
	for _, family := range e.Scopes.All() {
		entries, err := os.ReadDir(family.Checkpoints())
		if err != nil && !errors.Is(err, os.ErrNotExist) { // it may have just been shredded
			return err
		}
		for _, entry := range entries {
			visit(entry.Name(), family)
		}
	}
	return nil
}

func (e *Engine) checkpointDir(id string) string {
	return filepath.Join(e.familyOf(id).Checkpoints(), id)
}

func (e *Engine) readCheckpoint(id string) (c checkpoint, err error) {
	if api.CheckName(id) != nil {
		return c, service.NoCheckpoint(id)
	}
	switch err = jsonfile.Read(filepath.Join(e.checkpointDir(id), checkpointFile), checkpointVersion, &c); {
	case errors.Is(err, os.ErrNotExist):
		err = service.NoCheckpoint(id)
	case errors.Is(err, jsonfile.ErrNewer):
		err = api.NewError(api.CodeIncompatibleSnapshot, "cannot open the checkpoint", err.Error(), "Upgrade mitos.")
	}
	return c, err
}

// remaining leaves out the checkpoints that have been removed.
func (e *Engine) remaining(ids []string) []string {
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool {
		_, err := os.Stat(e.checkpointDir(id))
		return errors.Is(err, os.ErrNotExist)
	})
}

// GetCheckpoint implements service.Service.
func (e *Engine) GetCheckpoint(_ context.Context, id string) (api.Checkpoint, error) {
	c, err := e.readCheckpoint(id)
	if err != nil {
		return api.Checkpoint{}, err
	}
	return api.Checkpoint{
		ID: c.ID, Sandbox: c.Sandbox, Image: c.Image, Template: c.Template, Org: c.Org,
		CreatedAt: c.CreatedAt, Ephemeral: c.Ephemeral, Metadata: c.Metadata, SizeBytes: e.Scopes.UniqueBytes(e.checkpointDir(id)),
	}, nil
}

// ListCheckpoints implements service.Service.
func (e *Engine) ListCheckpoints(ctx context.Context, id string) ([]api.Checkpoint, error) {
	ids, err := e.checkpointIDs(id)
	if err != nil {
		return nil, err
	}
	list := []api.Checkpoint{}
	for _, id := range ids {
		if described, err := e.GetCheckpoint(ctx, id); err == nil {
			list = append(list, described)
		}
	}
	slices.SortStableFunc(list, func(a, b api.Checkpoint) int { return a.CreatedAt.Compare(b.CreatedAt) })
	return list, nil
}

// checkpointIDs lists a sandbox's checkpoints, or with no id every one.
func (e *Engine) checkpointIDs(sandbox string) (ids []string, _ error) {
	if sandbox != "" {
		s, err := e.find(sandbox)
		if err != nil {
			return nil, err
		}
		return s.Checkpoints, nil
	}
	err := e.eachCheckpoint(func(id string, _ *scope.Scope) { ids = append(ids, id) })
	return ids, err
}

// dropEphemeral removes those of these checkpoints that are ephemeral, and that no sandbox can roll back to any more.
func (e *Engine) dropEphemeral(ids []string) {
	for _, id := range ids {
		if c, err := e.readCheckpoint(id); err != nil || !c.Ephemeral || e.needs(id) {
			continue
		}
		if err := e.RemoveCheckpoint(context.Background(), id); err != nil && !api.HasCode(err, api.CodeNotFound) {
			e.Log.Error("cannot remove a checkpoint", "checkpoint", id, "error", err)
		}
	}
}

// needs reports whether a revision has a checkpoint, or a sandbox can roll back to it, or one that is being made will.
func (e *Engine) needs(checkpoint string) (needed bool) {
	needed = e.workspaces.Needs(checkpoint)
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, s := range e.sandboxes {
		needed = needed || slices.Contains(s.Checkpoints, checkpoint)
	}
	for r := range e.reservations {
		needed = needed || slices.Contains(r.checkpoints, checkpoint)
	}
	return needed
}

// RemoveCheckpoint implements service.Service. It goes in one step, by way of the stage.
func (e *Engine) RemoveCheckpoint(_ context.Context, id string) error {
	if _, err := e.readCheckpoint(id); err != nil {
		return err
	}
	family := e.familyOf(id)
	if family.Hold() != nil {
		return service.NoCheckpoint(id)
	}
	defer family.Release()
	// No folder is made for it, so that this works when the disk is full.
	doomed := filepath.Join(family.Staging(), id)
	if err := os.Rename(e.checkpointDir(id), doomed); errors.Is(err, os.ErrNotExist) {
		return service.NoCheckpoint(id)
	} else if err != nil {
		return err
	}
	e.families.Delete(id)
	return os.RemoveAll(doomed)
}
