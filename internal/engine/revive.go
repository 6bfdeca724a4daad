package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm/snapshot"
)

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

// Rollback implements service.Service. A sandbox's token must not open other sandboxes' checkpoints, so it takes only its own.
func (e *Engine) Rollback(ctx context.Context, id string, request api.RollbackRequest) (_ api.Sandbox, err error) {
	defer e.Telemetry.Measure(ctx, telemetry.Rollback)(&err)
	return e.changed(ctx, id, func(s *sandbox) error {
		own, chosen := e.remaining(s.Checkpoints), request.Checkpoint
		if chosen == "" && len(own) > 0 {
			chosen = own[len(own)-1]
		}
		if !slices.Contains(own, chosen) {
			return api.NewError(api.CodeNotFound, "no such checkpoint to roll back to", fmt.Sprintf("the sandbox has these: [%.500s]", strings.Join(own, ", ")),
				"Take one with `mitos sandbox checkpoint`. To use another sandbox's, create a new sandbox from it.")
		}
		c, err := e.readCheckpoint(chosen)
		if err != nil {
			return err
		}
		return e.withCheckpoint(c, func(from *snapshot.Snapshot) error {
			return e.revive(ctx, s, from, request.ResumeRequest, guest.Identity{Hostname: s.ID})
		})
	})
}
