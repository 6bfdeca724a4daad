package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// Pause implements service.Service.
func (e *Engine) Pause(ctx context.Context, id string) (api.Sandbox, error) {
	return e.changed(ctx, id, func(s *sandbox) error {
		if s.paused() {
			return e.amend(s, func(r *record) { r.Dozed = false })
		}
		return e.pause(ctx, s)
	})
}

// pause is a step of a change. The VM ends only once its snapshot would survive a crash of the host.
func (e *Engine) pause(ctx context.Context, s *sandbox, edits ...func(*record)) (err error) {
	defer e.Telemetry.Measure(ctx, telemetry.Pause)(&err)
	if err := s.checkRuns(); err != nil {
		return err
	}
	next := &sandbox{record: s.record, family: s.family}
	next.Generation++
	for _, edit := range edits {
		edit(&next.record)
	}
	target := filepath.Join(s.family.Paused(), fmt.Sprintf("%s.%d", s.ID, next.Generation))
	err = withStage(s.family, s.Secrets, func(stage vmm.Place) error {
		return s.vm.Suspend(ctx, stage, func(taken *snapshot.Snapshot) error {
			if err := e.publish(taken, target, recordFile, next.record); err != nil {
				return err
			}
			next.stored = taken
			return e.replace(s, next, func() error { return nil })
		})
	})
	if err != nil {
		return errors.Join(err, os.RemoveAll(target), s.family.Settle())
	}
	e.Log.Info("sandbox paused", "sandbox", s.ID)
	defer e.keeper.wake()
	defer dirtree.Uncache(target)
	return s.destroy(pausedError(s.ID))
}

// Resume implements service.Service.
func (e *Engine) Resume(ctx context.Context, id string, request api.ResumeRequest) (api.Sandbox, error) {
	return e.changed(ctx, id, func(s *sandbox) error {
		if !s.paused() {
			return s.checkRuns()
		}
		return e.resume(ctx, s, request)
	})
}

func (e *Engine) resume(ctx context.Context, s *sandbox, request api.ResumeRequest) (err error) {
	defer e.Telemetry.Measure(ctx, telemetry.Resume)(&err)
	return withStage(s.family, s.Secrets, func(stage vmm.Place) error {
		from, err := e.borrow(s.stored, stage)
		if err != nil {
			return err
		}
		return e.revive(ctx, s, from, request, guest.Identity{Hostname: s.ID, Continued: true})
	})
}
