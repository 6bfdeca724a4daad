// Package machine is the engine's boundary with VMs. The rest of the engine knows only the interfaces Host and Machine,
// so its policy can be tested without a VMM. LocalHost implements them with package vm.
package machine

import (
	"context"
	"io"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// Host starts VMs, and deals with the folders that an earlier daemon's VMs have left.
type Host interface {
	// Offers returns an error if this host cannot give the isolation that is demanded.
	Offers(demand api.Isolation) error
	// Restore resumes a staged snapshot in a new VM.
	Restore(ctx context.Context, from *snapshot.Snapshot, as guest.Identity, huskNamespace string) (Machine, error)
	// Boot starts a new VM on the disks of a staged snapshot, and ignores the snapshot's memory.
	Boot(ctx context.Context, disks *snapshot.Snapshot, hostname string, settings Settings) (Machine, error)
	// Prestart starts a VMM that can later restore a snapshot of this kind.
	Prestart(ctx context.Context, kind Kind) (Prestarted, error)

	// Adopt takes over the VM in a folder. Its error is vm.ErrGone only if the VM has provably ended. Any other error leaves the VM untouched.
	Adopt(dir string, platform vmm.Platform, software snapshot.Guest) (Machine, error)
	// Stop ends the VM in a folder that was not adopted, if the VM still runs. It keeps the disks.
	Stop(dir string) error
	// Reclaim ends the VM in a folder that was not adopted, if the VM still runs, and removes the folder.
	Reclaim(dir string) error
	// LinkDisks links the disks of a stopped VM into the empty folder into, ready for Boot.
	LinkDisks(dir string, shape vmm.Shape, into string) (*snapshot.Snapshot, error)
	// SavedConsole returns the last lines that a stopped VM printed.
	SavedConsole(dir string) []byte
}

// Kind says which snapshots a prestarted VMM can restore, and where it runs.
type Kind struct {
	Platform      vmm.Platform
	Shape         vmm.Shape
	HuskNamespace string
}

// Prestarted is a VMM that waits for a snapshot. Either Restore or Destroy uses it up.
type Prestarted interface {
	// Fits reports whether the VMM still runs, and is of this kind.
	Fits(kind Kind) bool
	// Restore resumes a staged snapshot that fits.
	Restore(ctx context.Context, from *snapshot.Snapshot, as guest.Identity) (Machine, error)
	// Destroy ends the VMM and removes its folder.
	Destroy() error
}

// Machine is one VM, with the folder that holds its files.
type Machine interface {
	Process
	Snapshotter
	Inside
	Network
	Meter
}

// Process is the part of a Machine that concerns its VMM's process and its folder.
type Process interface {
	// Dir returns the VM's folder.
	Dir() string
	// Platform says which VMM and CPU run the VM.
	Platform() vmm.Platform
	// Software says which kernel and agent run in the VM.
	Software() snapshot.Guest
	// Console returns the last lines that the guest and the VMM printed.
	Console() []byte
	// StallError returns an error while the guest is suspended because the host's disk is full.
	StallError() error
	// Exited is closed when the VMM's process has ended.
	Exited() <-chan struct{}
	// LossError describes a VM that ended without being asked to.
	LossError() *api.Error
	// FlushDisks makes the VM's disks, as they are now, survive a power cut.
	FlushDisks() error

	// Stop ends the VM and keeps its disks. Calls that are under way fail with cause. After Destroy it does nothing.
	Stop(cause error) error
	// Destroy ends the VM and removes its folder. Calls that are under way fail with cause.
	Destroy(cause error) error
	// Detach leaves the VM running for the next daemon. Calls that are under way fail with cause.
	Detach(cause error)
}

// Snapshotter saves a running VM into an empty stage.
type Snapshotter interface {
	// Snapshot saves the VM for an immediate fork. It also returns how long the workload was paused.
	Snapshot(ctx context.Context, into vmm.Place) (*snapshot.Snapshot, time.Duration, error)
	// Checkpoint is like Snapshot, and flushes the guest's caches first, so that the disks can also boot without the memory.
	Checkpoint(ctx context.Context, into vmm.Place) (*snapshot.Snapshot, time.Duration, error)
	// Suspend takes a checkpoint and passes it to keep. If keep succeeds, the workload never runs again, and the caller destroys the VM.
	Suspend(ctx context.Context, into vmm.Place, keep func(*snapshot.Snapshot) error) error
}

// Inside is what the engine and its callers do inside a guest.
type Inside interface {
	// Guest returns the guest as callers use it.
	Guest(settings Settings) service.Guest
	// Exercise runs what a first command, code cell and fork would run, so that the real ones are quick.
	Exercise(ctx context.Context, defaults template.Defaults) error
	// StopStartCommand sends the template's stop signal to the start command, and gives the command some seconds to end.
	StopStartCommand(ctx context.Context, defaults template.Defaults)
	// RefreshInterpreters ends the template's running interpreters if the settings have variables that an interpreter reads only when it starts.
	RefreshInterpreters(ctx context.Context, settings Settings) error
	// DeliverSecrets puts the sandbox's secrets into the guest's memory.
	DeliverSecrets(ctx context.Context, settings Settings) error
	// LoadWorkspace makes the workspace folder. If export is not nil, the tar archive that it writes replaces the folder's files.
	// The guest remembers the folder's state under the mark that is returned.
	LoadWorkspace(ctx context.Context, settings Settings, export func(io.Writer) error) (mark string, _ error)
	// CollectEdits applies to files what has changed in the workspace folder.
	CollectEdits(ctx context.Context, edits Edits, files *filetree.Builder) error
}

// Edits selects changes in a guest's workspace folder.
type Edits struct {
	// Since is the mark of the state to compare with. The guest remembers the present state as Mark.
	Since, Mark string
	// Paths are the parts of the folder to look at.
	Paths []string
}

// Network is the part of a Machine that concerns its traffic.
type Network interface {
	// Confine sets what the guest may reach, and which secrets are added to its requests and removed from its console.
	Confine(allowed egress.Policy, secrets secret.Set)
	// Denials lists what the guest has tried to reach and was not allowed to.
	Denials() []api.Denial
	// NetworkFailure returns the reason why the guest has no network at all, or nil.
	NetworkFailure() error
}

// Meter measures a VM's memory. Its methods read /proc, so no shared lock may be held around them.
type Meter interface {
	// UniqueMemory returns the bytes that would be freed if the VM ended.
	UniqueMemory() (int64, error)
	// GuestMemory returns the guest's part of UniqueMemory. It is slower to measure.
	GuestMemory() (int64, error)
	// SharedMemory returns the resident bytes of each snapshot file that the VM maps. No figure is older than maxAge.
	SharedMemory(maxAge time.Duration) map[FileID]int64
}

// ID returns the id of a new sandbox that runs on this VM, which is the name of the VM's folder.
func ID(m Machine) string { return filepath.Base(m.Dir()) }

// HasExited reports whether the VMM's process has ended.
func HasExited(m Machine) bool {
	select {
	case <-m.Exited():
		return true
	default:
		return false
	}
}
