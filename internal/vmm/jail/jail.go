// Package jail confines a VMM: namespaces and a cgroup of its own, an empty root, no privileges and a system call filter.
//
// The work is done by this same executable, started again as a helper that then becomes the VMM.
package jail

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/process"
)

const (
	helperName = "mitos-jail"

	// FirstFile is the descriptor at which a jailed program finds the first of its Files.
	FirstFile = 3
	// FileDir is a folder in a jail, and in any container, where each open descriptor appears by number.
	FileDir = "/dev/fd"
	// Tap is the name of the one network device in a jail.
	Tap = "tap0"

	// TunDevice makes taps.
	TunDevice = "/dev/net/tun"

	// firstUID lies above the ranges that distributions hand out. A VM's UID is this plus its PID,
	// which is unique among running VMs and needs no bookkeeping.
	firstUID = 1_900_000_000
)

// Policy is the settings that all jails of a node share. The zero Policy sets no limits.
type Policy struct {
	// StateDir is hidden from a jail, even if it lies inside a folder that a jail can see.
	StateDir string
	Cgroups  *cgroup.Tree `json:"-"`
	// DiskBytesPerSecond is unlimited if zero.
	DiskBytesPerSecond int64
	// KSM lets the kernel merge the equal pages of different guests.
	KSM bool
	// Firewall leads each tap to the sockets of package link. Without it, a tap leads nowhere.
	Firewall bool
}

// TapMode says how a program gets the tap device, which is the host's end of its guest's NIC.
type TapMode int

// The values of TapMode.
const (
	NoTap TapMode = iota
	// TapAsFile passes the open device after the Files.
	TapAsFile
	// TapByName lets the program open the device by its name.
	TapByName
)

// Spec describes a jailed program. It sees none of the host's files but those named here.
type Spec struct {
	Argv []string
	// Files are passed in from FirstFile on.
	Files []*os.File `json:"-"`
	// Visible lists folders and files that appear read-only at the same paths. Paths that do not exist are left out.
	Visible []string
	// WorkDir is the only folder that the program may write, and its working folder.
	WorkDir string
	// MemoryDir is an empty folder inside WorkDir that gets a tmpfs, which only the jail has.
	MemoryDir string
	KVM       bool
	Tap       TapMode
	Limits    cgroup.Limits
	// GuestBytes is the guest's part of the memory limit. BurstBytes is what the driver may add to that limit for a time.
	GuestBytes, BurstBytes int64
	// MaxFileSize bounds how far the program can grow a file.
	MaxFileSize int64
	// MaxFiles, unless it is zero, bounds the program's descriptors.
	MaxFiles uint64
	// NoHugePages keeps transparent huge pages out of all of the program's memory.
	NoHugePages bool
	// DiskDir, if set, is a folder on a second device that holds the guest's disks. The limit on I/O holds there too.
	DiskDir string

	// Delegated means that Argv is a jailer of the VMM's own, which changes the root and the user itself. It needs Privileged.
	Delegated bool
	// JailerCopy is the name under which that jailer copies the VMM into WorkDir.
	JailerCopy string
	// Prepare, if set, may change the Spec before the program starts. It gets the program's UID, or zero in a user namespace.
	Prepare func(spec *Spec, uid int) error `json:"-"`
}

// Libraries lists what a dynamically linked program needs to see.
func Libraries() []string {
	return []string{"/usr", "/lib", "/lib64", "/etc/ld.so.cache", "/etc/alternatives", "/nix/store"}
}

// order is the message that tells a helper or a husk which jail to build and which program to run.
type order struct {
	Spec
	Policy
	Group     cgroup.Group
	FileCount int
	// Dir is an existing folder, over which the helper mounts its new root.
	Dir string
	// UID is zero when the jail has a user namespace instead.
	UID int
}

// Start runs a program in a new jail, or in a husk if ctx has a provider, and records it in dir.
func (policy Policy) Start(ctx context.Context, dir string, spec Spec) (*process.Process, error) {
	if provider := HuskProviderOf(ctx); provider != nil {
		husk, err := provider(ctx, filepath.Base(dir), spec)
		if err != nil {
			return nil, err
		}
		return policy.startIn(husk, dir, spec)
	}
	o := order{Spec: spec, Policy: policy, FileCount: len(spec.Files), Dir: dir}
	orders, instruct, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer orders.Close()
	defer instruct.Close()

	p, err := process.Start(dir, o.createGroup, &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{helperName}, Env: []string{}, Dir: "/",
		Stdin: orders, ExtraFiles: spec.Files, SysProcAttr: namespaces(),
	})
	if err != nil {
		return nil, fmt.Errorf("start a jail: %w", err)
	}
	o.Group = p.Group
	if Privileged() {
		o.UID = firstUID + p.PID
	}
	if spec.Prepare != nil {
		err = spec.Prepare(&o.Spec, o.UID)
	}
	// The helper waits for its order, which is sent only after the process is recorded. So a crash leaves no VMM that the next daemon cannot find.
	if err == nil {
		err = json.NewEncoder(instruct).Encode(o)
	}
	if err != nil {
		p.Kill()
		return nil, fmt.Errorf("instruct the jail: %w", err)
	}
	return p, nil
}

// namespaces says how a jail's helper is started.
func namespaces() *syscall.SysProcAttr {
	attributes := &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWNET | unix.CLONE_NEWPID | unix.CLONE_NEWIPC | unix.CLONE_NEWUTS,
	}
	if !Privileged() {
		attributes.Cloneflags |= unix.CLONE_NEWUSER
		attributes.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		attributes.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	return attributes
}

func (o *order) createGroup(record func(cgroup.Group) error) error {
	if o.Cgroups == nil {
		return nil
	}
	group, err := o.Cgroups.Group(filepath.Base(o.Dir))
	if err == nil {
		err = record(group)
	}
	if err != nil {
		return err
	}
	o.Limits.DiskBytesPerSecond = o.DiskBytesPerSecond
	devices := []string{cgroup.BlockDevice(o.Dir)}
	if o.DiskDir != "" {
		devices = append(devices, cgroup.BlockDevice(o.DiskDir))
	}
	return group.Create(o.Limits, devices...)
}
