package vm

import (
	"context"
	"errors"
	"time"

	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// Snapshot saves the VM into an empty place and leaves it running. It also returns how long the workload was frozen.
func (v *VM) Snapshot(ctx context.Context, into vmm.Place) (s *snapshot.Snapshot, paused time.Duration, err error) {
	s, err = v.capture(ctx, into, func(pause func() error) (err error) {
		paused, err = v.WhileFrozen(ctx, false, pause)
		return err
	})
	return s, paused, err
}

// Checkpoint is Snapshot for a snapshot that is kept. The guest syncs first, so the disks can boot where the memory cannot resume.
func (v *VM) Checkpoint(ctx context.Context, into vmm.Place) (s *snapshot.Snapshot, paused time.Duration, err error) {
	// Syncing now leaves next to nothing for the sync inside the pause.
	if err := v.Sync(ctx); err != nil {
		return nil, 0, err
	}
	s, err = v.capture(ctx, into, func(pause func() error) (err error) {
		paused, err = v.WhileFrozen(ctx, true, pause)
		return err
	})
	return s, paused, err
}

// Suspend takes a checkpoint and passes it to keep. If keep succeeds, the workload stays frozen for good, so nothing runs
// or is answered after the checkpoint, and the caller must destroy the VM. After a failure the VM runs on.
func (v *VM) Suspend(ctx context.Context, into vmm.Place, keep func(*snapshot.Snapshot) error) error {
	if err := v.Sync(ctx); err != nil {
		return err
	}
	var frozen *guest.Frozen
	s, err := v.capture(ctx, into, func(pause func() error) (err error) {
		if frozen, err = v.Freeze(ctx, true); err != nil {
			return err
		}
		return pause()
	})
	if err == nil {
		err = keep(s)
	}
	if err != nil && frozen != nil {
		_, notThawed := frozen.Thaw()
		return errors.Join(err, notThawed)
	}
	return err
}

func (v *VM) capture(ctx context.Context, into vmm.Place, hold vmm.Hold) (_ *snapshot.Snapshot, err error) {
	ctx, end := span.Begin(ctx, "snapshot")
	defer end(&err)
	v.capturing.Lock()
	defer v.capturing.Unlock()
	if err := v.settle(); err != nil {
		return nil, err
	}
	state, err := v.Machine.Capture(ctx, into, func(pause func() error) error {
		return span.Do(ctx, "pause", func(context.Context) error { return hold(pause) })
	})
	if err != nil {
		v.settleInBackground()
		return nil, errors.Join(v.AwaitClose(100*time.Millisecond), err)
	}
	return snapshot.Seal(state, v.Platform, v.Guest)
}

// settleInBackground keeps trying to get the VM running again after an interrupted snapshot. It never gives up on a VM that is only slow.
func (v *VM) settleInBackground() {
	v.unsettled = true
	v.spawn(func() {
		for {
			v.capturing.Lock()
			err := v.settle()
			v.capturing.Unlock()
			if err == nil || v.AwaitClose(time.Second) != nil {
				return
			}
		}
	})
}

// settle resumes the machine and thaws the workload, if a snapshot may have left them stopped. The caller must hold capturing.
func (v *VM) settle() error {
	if closed := v.AwaitClose(0); closed != nil || !v.unsettled {
		return closed
	}
	err := v.Machine.Settle()
	if err == nil {
		err = v.Thaw(context.Background())
	}
	v.unsettled = err != nil
	return err
}
