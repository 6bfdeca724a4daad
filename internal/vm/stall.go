package vm

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm"
)

// resumeAfterStalls waits for the guest to be suspended by a full disk, and resumes it once there is room again.
func (v *VM) resumeAfterStalls() {
	for v.AwaitClose(0) == nil && v.Machine.AwaitStall(v.done) {
		v.stalled.Store(true)
		// Waiting first keeps this loop from spinning on a disk that only seems to have room, as under a quota.
		for v.AwaitClose(100*time.Millisecond) == nil && (vmm.FreeSpace(v.Dir) < 0 || v.Machine.ResumeAfterStall() != nil) {
			continue
		}
		v.stalled.Store(false)
		v.spawn(func() { _ = v.AdvanceClock(context.Background()) }) // a guest that fails this fails the next caller too
	}
}

// StallError returns an error while the guest is suspended because the host's disk is full, and nil otherwise.
func (v *VM) StallError() error {
	if !v.stalled.Load() {
		return nil
	}
	return api.NewError(api.CodeDiskFull, "the sandbox is suspended because the host's disk is full", "there is no room for what the sandbox writes",
		"Free space under MITOS_HOME, for instance with `mitos gc --all`. The sandbox then resumes by itself.")
}

func checkRoom(dir string) error {
	if vmm.FreeSpace(dir) >= 0 {
		return nil
	}
	return api.NewError(api.CodeDiskFull, "cannot start a VM", "the host's disk is all but full", "Free space under MITOS_HOME, for instance with `mitos gc --all` or `mitos template rm`.")
}

// makeDir makes the folder of a VM, if the disk has room for a VM to run.
func makeDir(dir string) error {
	if err := checkRoom(filepath.Dir(dir)); err != nil {
		return err
	}
	return os.Mkdir(dir, 0o700)
}
