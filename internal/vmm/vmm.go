// Package vmm defines what mitos needs from a virtual machine monitor (VMM), and the files that hold a machine.
// The packages firecracker and qemu implement its Driver, and no code above knows which VMM runs.
// The other packages in this folder are the parts that the drivers share.
package vmm

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/link"
)

// ErrRefused marks a saved state that the VMM would not load, although its Platform matched.
var ErrRefused = errors.New("the VMM refused the snapshot")

// Driver starts machines. The caller makes an empty folder for each machine, and removes it after the machine has ended.
type Driver interface {
	// Platform says which saved states this driver can resume.
	Platform() Platform
	// Boot starts a kernel. It does not wait for the guest.
	Boot(ctx context.Context, dir string, spec BootSpec) (Machine, error)
	// Prestart does the part of a restore that depends on the shape alone, so that it can be done ahead of need.
	Prestart(ctx context.Context, dir string, shape Shape) (Prestarted, error)
	// Adopt takes over a machine that an earlier daemon left. It asks nothing of the VMM: see Machine.Settle.
	// If it fails, the machine is as it was.
	Adopt(dir string) (Machine, error)
}

// Prestarted is a VMM that waits for a guest.
type Prestarted interface {
	// Restore resumes a saved state, copy-on-write, and uses up the Prestarted whether or not it succeeds.
	// The machine no longer needs the state's folder afterwards.
	Restore(ctx context.Context, from State) (Machine, error)
	// Exited is closed when the VMM's process has ended.
	Exited() <-chan struct{}
	// Kill ends the VMM and waits until it has exited.
	Kill()
}

// FreshConn marks a connection to an agent that cannot hold bytes of an earlier connection, as a serial port can.
type FreshConn struct{ net.Conn }

// Machine is one running VM. It outlives the process that started it.
type Machine interface {
	// Dial connects to the guest's agent.
	Dial(ctx context.Context) (net.Conn, error)
	// Namespace gives access to the host's end of the guest's NIC.
	link.Namespace
	// Capture saves the machine into an empty place, and leaves it running. Calls must not overlap.
	// Once a machine has been saved into a vault or restored from a vault, every later place must have a vault.
	Capture(ctx context.Context, into Place, hold Hold) (State, error)
	// Settle makes sure that the machine runs, after a Capture that failed or that an earlier daemon may have begun.
	// It must not overlap a Capture.
	Settle() error
	// AwaitStall returns true once the guest has been suspended, to keep its writes from failing on a full disk.
	// It returns false once done is closed, and may also return false once the VMM has ended.
	AwaitStall(done <-chan struct{}) bool
	// ResumeAfterStall resumes a guest that a full disk has suspended. It may overlap a Capture.
	ResumeAfterStall() error
	// UniqueMemory returns the bytes that would be freed if the machine ended: the guest's own pages, and the VMM's.
	UniqueMemory() (int64, error)
	// GuestMemory returns the guest's part of UniqueMemory. It is slower to measure.
	GuestMemory() (int64, error)
	// Console returns the end of what the guest and the VMM have printed.
	Console() []byte
	// MarkSecret tells the machine that its guest holds secrets. From then on, the console is never saved to disk.
	MarkSecret()
	// ConsoleIsSecret reports whether MarkSecret has been called.
	ConsoleIsSecret() bool
	// Exited is closed when the VMM's process has ended.
	Exited() <-chan struct{}
	// Kill ends the machine and waits until its VMM has exited.
	Kill()
	// Detach lets go of the machine and leaves it running.
	Detach()
}

// Hold freezes the guest's workload while it calls pause, which stops the machine, saves it and starts it again.
// A driver does as much of its work as it can outside the pause.
type Hold func(pause func() error) error

// Platform is what must be the same for a saved state to resume.
type Platform struct {
	VMM string `json:"vmm"`
	// Format is the VMM's own version of its device state.
	Format string `json:"format"`
	// CPU identifies the processor that the guest sees.
	CPU string `json:"cpu"`
	// HostKernel is the series of the kernel whose KVM holds part of the state. It is empty under emulation.
	HostKernel string `json:"host_kernel,omitempty"`
	// Hardware is false under emulation.
	Hardware bool `json:"hardware"`
}

// Isolation says what stands between a guest and the host.
func (p Platform) Isolation() api.Isolation {
	if p.Hardware {
		return api.IsolationHardware
	}
	return api.IsolationEmulated
}

// Shape is the size of a machine. A restore cannot change it.
type Shape struct {
	CPUs      int `json:"cpus"`
	MemoryMiB int `json:"memory_mib"`
	DiskMiB   int `json:"disk_mib"`
	// Overlays is the number of disks that build steps have laid over the root.
	Overlays   int             `json:"overlays,omitempty"`
	VolumesMiB [MaxVolumes]int `json:"volumes_mib,omitzero"`
	// Modules says whether the machine has the disk ModulesFile.
	Modules bool `json:"modules,omitempty"`
}

// SameSize reports whether two shapes are equal, apart from the disk of modules. That disk depends on the kernel, not on the request.
func (s Shape) SameSize(other Shape) bool {
	s.Modules = other.Modules
	return s == other
}

// MemoryBytes returns the size of the guest's RAM.
func (s Shape) MemoryBytes() int64 { return int64(s.MemoryMiB) << 20 }

// Limits returns what a VMM may use: the guest's own size, and an allowance for its work.
func (s Shape) Limits(extraBytes int64, extraTasks int) cgroup.Limits {
	// The host's page tables grow with the guest.
	return cgroup.Limits{MemoryBytes: s.MemoryBytes() + s.MemoryBytes()/64 + extraBytes, CPUs: float64(s.CPUs) + 0.5, Tasks: s.CPUs + extraTasks}
}

// BootSpec names the files that a machine boots from.
type BootSpec struct {
	Shape Shape
	// Kernel is an uncompressed ELF image.
	Kernel, Initrd string
	// Disks is a folder that holds the disks as a state does, with one layer each. The driver moves the writable disks out of it.
	Disks string
}

// TakeDisks puts the disks and an empty base memory file into a machine's folder. The function name gives each writable disk's name there.
func (b BootSpec) TakeDisks(dir string, name func(disk int) string) error {
	if err := sparse.WriteFile(filepath.Join(dir, MemoryFile), nil, b.Shape.MemoryBytes()); err != nil {
		return err
	}
	if err := Link(b.Disks, dir, b.Shape.ReadOnlyFiles()...); err != nil {
		return err
	}
	for disk := range b.Shape.DiskSizes() {
		own := filepath.Join(dir, name(disk))
		if err := os.Rename(filepath.Join(b.Disks, FirstLayer(disk).File()), own); err != nil {
			return err
		}
		if err := os.Chmod(own, 0o600); err != nil {
			return err
		}
	}
	return nil
}

// KernelArgs are the arguments that every guest needs, whatever its VMM.
// A panic must end the VM. The self-tests and page clearing would only slow the guest and dirty its memory.
// The last line stops timers that would wake an idle guest several times a second.
const KernelArgs = "console=ttyS0 quiet loglevel=4 panic=-1 cryptomgr.notests init_on_alloc=0 " +
	"audit=0 workqueue.power_efficient=1 transparent_hugepage=madvise " +
	"nowatchdog tsc=nowatchdog psi=0 sysctl.vm.compaction_proactiveness=0"
