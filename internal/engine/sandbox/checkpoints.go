package sandbox

import (
	"context"
	"errors"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/checkpoint"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/engine/stage"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// Checkpoint implements service.Checkpoints.
func (s *Service) Checkpoint(ctx context.Context, id string, request api.CheckpointRequest) (_ api.Checkpoint, err error) {
	defer s.options.Telemetry.Measure(ctx, telemetry.Checkpoint)(&err)
	if err := request.Metadata.Check(); err != nil {
		return api.Checkpoint{}, err
	}
	checkpoints := s.options.Checkpoints
	var record checkpoint.Record
	err = s.registry.Operate(ctx, id, func(sb *registry.Sandbox) error {
		record = checkpoint.NewRecord(sb)
		record.Ephemeral, record.Metadata = request.Ephemeral, request.Metadata
		if _, err := s.takeCheckpoint(ctx, sb, record); err != nil {
			return err
		}
		// A caller that has hung up would never learn the id.
		err := context.Cause(ctx)
		if err == nil {
			own := append(checkpoints.Remaining(sb.Checkpoints), record.ID)
			_, err = s.registry.Amend(sb.ID, registry.MustStore, func(r *registry.Record) { r.Checkpoints = own })
		}
		if err != nil {
			return errors.Join(err, checkpoints.Remove(record.ID))
		}
		return nil
	})
	if err != nil {
		return api.Checkpoint{}, err
	}
	return checkpoints.Describe(record.ID)
}

// takeCheckpoint stores a sandbox's present state under a record, and returns how long that paused the sandbox. The caller must be inside registry.Operate.
func (s *Service) takeCheckpoint(ctx context.Context, sb *registry.Sandbox, record checkpoint.Record) (paused time.Duration, err error) {
	err = stage.With(s.options.Scopes.Of(sb.Dir), sb.Secrets, func(place vmm.Place) (err error) {
		var taken *snapshot.Snapshot
		if sb.Phase.IsPaused() {
			taken, err = sb.Snapshot.LinkInto(place.Dir)
		} else if err = sb.CheckRuns(); err == nil {
			taken, paused, err = sb.Machine.Checkpoint(ctx, place)
		}
		if err != nil {
			return err
		}
		return s.options.Checkpoints.Save(taken, record)
	})
	return paused, err
}

// GetCheckpoint implements service.Checkpoints.
func (s *Service) GetCheckpoint(_ context.Context, id string) (api.Checkpoint, error) {
	return s.options.Checkpoints.Describe(id)
}

// ListCheckpoints implements service.Checkpoints.
func (s *Service) ListCheckpoints(_ context.Context, sandboxID string) ([]api.Checkpoint, error) {
	ids, err := s.checkpointIDs(sandboxID)
	if err != nil {
		return nil, err
	}
	list := []api.Checkpoint{}
	for _, id := range ids {
		if described, err := s.options.Checkpoints.Describe(id); err == nil {
			list = append(list, described)
		}
	}
	slices.SortStableFunc(list, func(a, b api.Checkpoint) int { return a.CreatedAt.Compare(b.CreatedAt) })
	return list, nil
}

func (s *Service) checkpointIDs(sandboxID string) ([]string, error) {
	if sandboxID == "" {
		return s.options.Checkpoints.IDs()
	}
	sb, err := s.registry.Find(sandboxID)
	if err != nil {
		return nil, err
	}
	return sb.Checkpoints, nil
}

// RemoveCheckpoint implements service.Checkpoints.
func (s *Service) RemoveCheckpoint(_ context.Context, id string) error {
	return s.options.Checkpoints.Remove(id)
}

// DropUnneededCheckpoints removes each of these checkpoints that is ephemeral, and that no sandbox and no revision refers to any more.
func (s *Service) DropUnneededCheckpoints(ids ...string) {
	isNeeded := func(id string) bool {
		return s.options.Workspaces.UsesCheckpoint(id) ||
			slices.ContainsFunc(s.registry.All(), func(sb *registry.Sandbox) bool { return slices.Contains(sb.Checkpoints, id) })
	}
	for _, id := range ids {
		if err := s.options.Checkpoints.RemoveIfUnneeded(id, isNeeded); err != nil {
			s.log.Error("cannot remove a checkpoint", "checkpoint", id, "error", err)
		}
	}
}

// useCheckpoints keeps ephemeral checkpoints until release is called, which then removes those that nothing refers to.
func (s *Service) useCheckpoints(ids ...string) (release func()) {
	endUse := s.options.Checkpoints.Use(ids...)
	return func() {
		endUse()
		s.DropUnneededCheckpoints(ids...)
	}
}
