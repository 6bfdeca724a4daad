package vm

// This file has the three ways to let go of a VM: Destroy removes it, Stop keeps its disks, and Detach leaves it running.

import (
	"errors"
	"io/fs"
	"os"

	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/process"
)

// Destroy ends the VM and removes its folder. Calls that are under way fail with cause.
func (v *VM) Destroy(cause error) error {
	v.release(cause, v.Machine.Kill)
	v.capturing.Lock()
	defer v.capturing.Unlock()
	return Reclaim(v.Dir)
}

// Stop ends the VM and releases all that Destroy releases, but keeps the folder with its disks, for LinkDisks.
// It saves the end of the console for SavedConsole, unless the guest holds secrets. Calls that are under way fail with cause.
// Stop works on a full disk and is safe to repeat. Destroy and Console still work after it.
func (v *VM) Stop(cause error) error {
	v.release(cause, v.Machine.Kill)
	v.capturing.Lock()
	defer v.capturing.Unlock()
	err := Stop(v.Dir)
	// The console comes last, when the removed files have made room for it.
	if v.Machine.ConsoleIsSecret() {
		return errors.Join(err, process.RemoveSavedConsole(v.Dir))
	}
	process.SaveConsole(v.Dir, v.Console())
	return err
}

// Detach lets go of the VM and leaves it running. Calls that are under way fail with cause.
func (v *VM) Detach(cause error) { v.release(cause, v.Machine.Detach) }

// release closes the agent's client and the network, lets go of the machine, and waits for the VM's goroutines.
func (v *VM) release(cause error, releaseMachine func()) {
	v.Close(cause)
	v.mu.Lock()
	if !v.released {
		v.released = true
		close(v.done)
		if v.proxy != nil {
			v.proxy.Close()
		}
	}
	v.mu.Unlock()
	releaseMachine()
	v.goroutines.Wait()
}

// Stop is (*VM).Stop for a folder that was not adopted, whether its VMM runs or is gone. It needs no driver and no intact record.
// If it cannot be sure that the VMM has ended, it fails and removes nothing.
//
// It cannot tell whether the guest holds secrets, so it keeps only the console that an earlier daemon has saved.
func Stop(dir string) error {
	if _, err := os.Lstat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := process.Stop(dir); err != nil {
		return err
	}
	return vmm.RemoveRuntimeFiles(dir)
}

// Reclaim is Destroy for a folder that was not adopted. It needs no driver and no intact record.
// If it cannot be sure that the VMM has ended, it fails and removes nothing.
func Reclaim(dir string) error { return process.Reclaim(dir) }

// SavedConsole returns the end of a stopped VM's console, or nil if none was saved.
func SavedConsole(dir string) []byte { return process.SavedConsole(dir) }

// LinkDisks stages the disks of a stopped VM in the empty folder into, which must be in the same scope. It changes nothing in dir.
// The result has no memory and no manifest, so it can only be booted. It has every file that the guest had synced.
func LinkDisks(dir string, shape vmm.Shape, into string) (*snapshot.Snapshot, error) {
	return snapshot.FromMachineFolder(dir, shape, into)
}

// FlushDisks makes the VM's folder and its disks survive a power cut, with all that the guest has synced so far.
func (v *VM) FlushDisks() error {
	v.capturing.Lock() // a snapshot adds and removes layers
	defer v.capturing.Unlock()
	return vmm.SyncDisks(v.Dir)
}
