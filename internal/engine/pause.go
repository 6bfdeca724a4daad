package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/dirtree"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/snapshot"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/template"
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

// revive is a step of a change. It gives a sandbox a new VM, and only then takes away what it had.
func (e *Engine) revive(ctx context.Context, s *sandbox, from *snapshot.Snapshot, request api.ResumeRequest, as guest.Identity) error {
	defer e.keeper.giveWay()()
	if err := s.Secrets.Err(); err != nil {
		return err
	} else if !s.runs() {
		room, err := e.reserveAgain(s)
		if err != nil {
			return err
		}
		defer room.release()
		room.expect(s.Secrets)
		if err := room.commitMemory(from.Shape); err != nil {
			return err
		}
	}
	next, err := e.start(ctx, from, request, as, s.heritage)
	if err != nil {
		return err
	}
	next.adoptRecord(s.record)
	next.Generation, next.Dozed = s.Generation+1, false
	// A checkpoint may be older than the secrets, and a boot has lost them.
	if !as.Continued || request.DiscardMemory {
		err = next.Secrets.Deliver(ctx, next.vm.Client, next.Defaults.User)
	}
	if err == nil {
		err = e.replace(s, next, next.remember)
	}
	if err != nil {
		return errors.Join(err, next.destroy(err))
	}
	e.Log.Info("sandbox restored in place", "sandbox", s.ID)
	return s.destroy(api.NewError(api.CodeConflict, "the request was cut short", "the sandbox was rolled back", "Send it again, if it still applies."))
}

// start returns a sandbox that has a VM and no record yet, from a stored snapshot.
func (e *Engine) start(ctx context.Context, from *snapshot.Snapshot, request api.ResumeRequest, as guest.Identity, of heritage) (*sandbox, error) {
	if !request.DiscardMemory {
		if of.Isolation == api.IsolationHardware && !from.Platform.Hardware {
			return nil, api.NewError(api.CodeIncompatibleSnapshot, "hardware isolation is demanded", "the snapshot was taken under emulation", snapshot.WayOut)
		}
		return e.restore(ctx, from, as, of.Berth, e.takeBlank)
	}
	if err := errors.Join(e.Host.Offers(of.Isolation), checkHeadroom()); err != nil {
		return nil, err
	}
	// The snapshot is staged, and so its scope is held.
	machine, err := e.templates.Boot(e.atBerth(ctx, of.Berth), newDir(e.Scopes.Of(from.Dir)), template.DisksOf(from), as.Hostname)
	if err != nil {
		return nil, err
	}
	if err := of.Defaults.MountVolumes(ctx, machine.Client); err != nil {
		return nil, errors.Join(err, machine.Destroy(err))
	}
	return e.onVM(machine), nil
}
