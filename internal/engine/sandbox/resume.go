package sandbox

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/engine/stage"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// Resume implements service.Sandboxes. With DiscardMemory it also boots a sandbox that is lost, or whose VM could not be adopted.
func (s *Service) Resume(ctx context.Context, id string, request api.ResumeRequest) (api.Sandbox, error) {
	return s.operate(ctx, id, func(sb *registry.Sandbox) (*registry.Sandbox, error) {
		if sb.Phase.HasVM() || !sb.Phase.IsPaused() && !request.DiscardMemory {
			return sb, sb.CheckRuns()
		}
		return s.resume(ctx, sb, resumeOptions{ResumeRequest: request})
	})
}

// Rollback implements service.Checkpoints. It takes only the sandbox's own checkpoints, because a sandbox's token must not open any other.
func (s *Service) Rollback(ctx context.Context, id string, request api.RollbackRequest) (_ api.Sandbox, err error) {
	defer s.options.Telemetry.Measure(ctx, telemetry.Rollback)(&err)
	return s.operate(ctx, id, func(sb *registry.Sandbox) (rolledBack *registry.Sandbox, err error) {
		own, chosen := s.options.Checkpoints.Remaining(sb.Checkpoints), request.Checkpoint
		if chosen == "" && len(own) > 0 {
			chosen = own[len(own)-1]
		}
		if !slices.Contains(own, chosen) {
			return nil, api.NewError(api.CodeNotFound, "no such checkpoint to roll back to", fmt.Sprintf("the sandbox has these: [%.500s]", strings.Join(own, ", ")),
				"Take a checkpoint with `mitos sandbox checkpoint`. To use another sandbox's checkpoint, create a new sandbox from it.")
		}
		record, err := s.options.Checkpoints.Read(chosen)
		if err != nil {
			return nil, err
		}
		err = s.options.Checkpoints.WithSnapshot(record, func(from *snapshot.Snapshot) (err error) {
			rolledBack, err = s.replaceVM(ctx, sb, from, resumeOptions{ResumeRequest: request.ResumeRequest, isRollback: true})
			return err
		})
		return rolledBack, err
	})
}

// resumeOptions says how a listed sandbox gets a new VM.
type resumeOptions struct {
	api.ResumeRequest
	// isRollback says that the VM comes from a checkpoint, and not from the sandbox's own folder.
	isRollback bool
	// forLastCommit says that the VM runs only for a last commit. It is exempt from the key's quota, so that a key at its quota can still terminate its sandboxes.
	forLastCommit bool
}

// resume gives a sandbox a VM that continues from the sandbox's own folder: from its snapshot if it is paused, and otherwise from its disks.
// The caller must be inside registry.Operate.
func (s *Service) resume(ctx context.Context, sb *registry.Sandbox, how resumeOptions) (resumed *registry.Sandbox, err error) {
	defer s.options.Telemetry.Measure(ctx, telemetry.Resume)(&err)
	if !sb.Phase.IsPaused() {
		// An unadopted VM may be healthy, so it is not ended for a boot that is sure to be refused.
		if err := cmp.Or(sb.Secrets.Err(), s.options.Host.Offers(sb.Isolation)); err != nil {
			return nil, err
		}
		if err := s.stopVM(sb); err != nil {
			return nil, err
		}
	}
	err = stage.With(s.options.Scopes.Of(sb.Dir), sb.Secrets, func(place vmm.Place) (err error) {
		var from *snapshot.Snapshot
		if sb.Phase.IsPaused() {
			from, err = stage.Borrow(sb.Snapshot, place, s.options.SecretKey)
		} else {
			from, err = s.options.Host.LinkDisks(sb.Dir, sb.Shape, place.Dir)
		}
		if err != nil {
			return err
		}
		resumed, err = s.replaceVM(ctx, sb, from, how)
		return err
	})
	return resumed, err
}

// replaceVM gives a sandbox a new VM from a staged snapshot, and only then removes the folder that the sandbox had. The caller must be inside registry.Operate.
func (s *Service) replaceVM(ctx context.Context, old *registry.Sandbox, from *snapshot.Snapshot, how resumeOptions) (*registry.Sandbox, error) {
	defer s.traffic.Begin()()
	if err := old.Secrets.Err(); err != nil {
		return nil, err
	}
	if old.Phase.IsPaused() || old.Phase == lifecycle.Lost {
		reservation, err := s.reserveAgain(old, how)
		if err != nil {
			return nil, err
		}
		defer reservation.Release()
	}
	vm, err := s.startVM(ctx, from, how.ResumeRequest, guest.Identity{Hostname: old.ID, Continued: !how.isRollback}, old.Settings)
	if err != nil {
		return nil, err
	}
	replaced, err := s.moveToVM(ctx, old, vm, how)
	if err != nil {
		return nil, s.destroyUnlisted(err, vm)
	}
	s.log.Info("sandbox restored in place", "sandbox", old.ID)
	return replaced, s.discardFolder(old, api.NewError(api.CodeConflict, "the request was cut short", "the sandbox was rolled back", "Send the request again, if it still applies."))
}

// moveToVM completes a new VM, and makes it the sandbox's.
func (s *Service) moveToVM(ctx context.Context, old *registry.Sandbox, vm machine.Machine, how resumeOptions) (*registry.Sandbox, error) {
	// A checkpoint may be older than the secrets, and a boot has lost them.
	if how.isRollback || how.DiscardMemory {
		if err := vm.DeliverSecrets(ctx, old.Settings); err != nil {
			return nil, err
		}
	}
	// A resume removes the only other copy of the sandbox's files, so the new copy must first survive a power cut. A rollback keeps its checkpoint.
	storing := registry.MustStore
	if !how.isRollback {
		if err := vm.FlushDisks(); err != nil {
			return nil, err
		}
		storing = registry.MustStoreDurably
	}
	return s.registry.Update(old.ID, storing, func(sb *registry.Sandbox) error {
		loss := sb.Loss
		sb.RunOn(vm)
		sb.Generation++
		if how.forLastCommit {
			sb.Loss = loss // so that the sandbox is lost as before if the commit fails, or the daemon dies
		}
		return nil
	})
}

// reserveAgain admits a paused or lost sandbox that is to run again. It counts against the key that made it.
func (s *Service) reserveAgain(sb *registry.Sandbox, how resumeOptions) (*admission.Reservation, error) {
	request := admission.Request{Count: 1, Key: sb.Key, Quota: sb.Quota, AlreadyCounted: sb.Phase.IsPaused()}
	if how.forLastCommit {
		request.Quota = api.Quota{}
	}
	reservation, err := s.ledger.Reserve(request)
	if err != nil {
		return nil, err
	}
	if err := reservation.AdmitMemory(memoryOf(sb.Settings), s.pools); err != nil {
		reservation.Release()
		return nil, err
	}
	reservation.Promise(sb.ID)
	return reservation, nil
}

// startVM resumes a staged snapshot, or boots its disks if the request discards the memory.
func (s *Service) startVM(ctx context.Context, from *snapshot.Snapshot, request api.ResumeRequest, as guest.Identity, settings machine.Settings) (machine.Machine, error) {
	if request.DiscardMemory {
		if err := s.options.Host.Offers(settings.Isolation); err != nil {
			return nil, err
		}
		return s.options.Host.Boot(ctx, from, as.Hostname, settings)
	}
	if settings.Isolation == api.IsolationHardware && !from.Platform.Hardware {
		return nil, api.NewError(api.CodeIncompatibleSnapshot, "hardware isolation is demanded", "the snapshot was taken under emulation", snapshot.ResumeRemedy)
	}
	return s.restorer.Restore(ctx, machine.Restore{From: from, As: as, HuskNamespace: settings.HuskNamespace, TakePrestarted: s.vmms.Take})
}
