package sandbox

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/engine/stage"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// Pause implements service.Sandboxes. A sandbox that idleness has paused stays paused from now on, until it is resumed.
func (s *Service) Pause(ctx context.Context, id string) (api.Sandbox, error) {
	return s.operate(ctx, id, func(sb *registry.Sandbox) (*registry.Sandbox, error) {
		if !sb.Phase.IsPaused() {
			return s.pause(ctx, sb, pauseOptions{phase: lifecycle.Paused})
		}
		return s.registry.Update(sb.ID, registry.MustStore, func(sb *registry.Sandbox) error {
			sb.Phase = lifecycle.Paused
			return nil
		})
	})
}

// pauseOptions says how a sandbox is to be left by a pause.
type pauseOptions struct {
	phase lifecycle.Phase
	// clearTTL is set when the TTL has caused the pause. The TTL is cleared in the same step, so that no crash can separate the two.
	clearTTL bool
}

// pause replaces a sandbox's VM with a stored snapshot. The VM ends only once the snapshot would survive a power cut. The caller must be inside registry.Operate.
func (s *Service) pause(ctx context.Context, running *registry.Sandbox, how pauseOptions) (paused *registry.Sandbox, err error) {
	defer s.options.Telemetry.Measure(ctx, telemetry.Pause)(&err)
	if err := running.CheckRuns(); err != nil {
		return nil, err
	}
	family := s.options.Scopes.Of(running.Dir)
	if err := family.Hold(); err != nil {
		return nil, err
	}
	defer family.Release()
	target := filepath.Join(family.Paused(), fmt.Sprintf("%s.%d", running.ID, running.Generation+1))
	keep := func(taken *snapshot.Snapshot) (err error) {
		if err := stage.Publish(taken, target, s.options.SecretKey); err != nil {
			return err
		}
		paused, err = s.registry.Update(running.ID, registry.MustStore, func(sb *registry.Sandbox) error {
			sb.PauseIn(taken, how.phase)
			sb.Generation++
			if how.clearTTL {
				sb.ExpiresAt = time.Time{}
			}
			return nil
		})
		return err
	}
	err = stage.With(family, running.Secrets, func(place vmm.Place) error { return running.Machine.Suspend(ctx, place, keep) })
	if err != nil {
		return nil, errors.Join(err, s.options.Records.Remove(target), os.RemoveAll(target))
	}
	s.log.Info("sandbox paused", "sandbox", running.ID)
	defer dirtree.Uncache(target)
	return paused, s.discardFolder(running, registry.PausedError(running.ID))
}
