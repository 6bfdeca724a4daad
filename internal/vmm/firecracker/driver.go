// Package firecracker runs machines on unpatched Firecracker, under its jailer when the daemon is root.
//
// Firecracker finds its files by the same relative paths in every machine, since a snapshot records them.
// The files are hard links or mounts in a folder that Firecracker may write, so the daemon never trusts a name in that folder.
package firecracker

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"

	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/netif"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/channel"
	"mitos.run/mitos/internal/vmm/diskstore"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/process"
)

const (
	// Name is the driver's name, in flags and in snapshots.
	Name = "firecracker"

	machineFile    = "firecracker.json"
	machineVersion = 2

	kernelFile = "vmlinux"
	initrdFile = "initramfs"

	// Firecracker's keyboard controller exists only so that a guest can ask for a reset.
	kernelArgs = "reboot=k pci=off i8042.noaux i8042.nomux i8042.nopnp i8042.dumbkbd"
)

type machineRecord struct {
	Version int       `json:"version"`
	Shape   vmm.Shape `json:"shape"`
	// WorkDir is Firecracker's folder, relative to the machine's.
	WorkDir string `json:"work_dir"`
	// Memory is where guest memory lies in the process. It is empty for a machine that was booted.
	Memory []pages.Region `json:"memory,omitempty"`
}

// Driver implements vmm.Driver.
type Driver struct {
	policy   jail.Policy
	programs Programs
	platform vmm.Platform
	store    *diskstore.Store
	nic      bool
	// layered says that the host allows ptrace, which is needed to map layers of memory.
	layered bool
}

// New returns a driver that runs these programs, and keeps writable disks in the store whenever the store is open.
func New(policy jail.Policy, programs Programs, store *diskstore.Store) (*Driver, error) {
	d := &Driver{policy: policy, programs: programs, store: store, nic: jail.CheckTap() == nil, layered: jail.CheckTracing() == nil}
	format := programs.SnapshotFormat
	if !d.nic {
		// Firecracker has no NIC without a tap, and a snapshot cannot gain or lose a device.
		format += " without a NIC"
	}
	var err error
	d.platform, err = vmm.ThisHost(Name, format, true)
	return d, err
}

// Platform implements vmm.Driver.
func (d *Driver) Platform() vmm.Platform { return d.platform }

// Boot implements vmm.Driver. The machine's base memory file is empty, since the first Diff of a booted machine holds all of its memory.
func (d *Driver) Boot(ctx context.Context, dir string, spec vmm.BootSpec) (vmm.Machine, error) {
	if err := spec.TakeDisks(dir, vmm.DiskName); err != nil {
		return nil, err
	}
	m, err := d.launch(ctx, dir, spec.Shape)
	if err != nil {
		return nil, err
	}
	return m.start(ctx, func() error {
		if err := m.provideDisks(); err != nil {
			return err
		}
		for name, path := range map[string]string{kernelFile: spec.Kernel, initrdFile: spec.Initrd} {
			if err := m.provide(name, path, readOnly); err != nil {
				return err
			}
		}
		for _, request := range d.bootRequests(spec.Shape) {
			if err := m.api.send(request); err != nil {
				return err
			}
		}
		return m.writeRecord()
	})
}

// maxDisksWithBalloon follows from Firecracker's 19 interrupts. Vsock, the NIC, the balloon, VMGenID and VMClock each take one.
// So only a machine with the most overlays and the most volumes goes without a balloon.
const maxDisksWithBalloon = 14

// bootRequests lists the API requests that configure a machine and start it.
func (d *Driver) bootRequests(shape vmm.Shape) []request {
	requests := []request{
		put("/machine-config", object{"vcpu_count": shape.CPUs, "mem_size_mib": shape.MemoryMiB, "track_dirty_pages": true}),
		put("/boot-source", object{
			"kernel_image_path": kernelFile, "initrd_path": initrdFile,
			"boot_args": fmt.Sprintf("%s %s %s=%s", vmm.KernelArgs, kernelArgs, channel.Variable, channel.Vsock),
		}),
	}
	drive := func(file string, readOnly bool) {
		id := strings.TrimSuffix(file, ".ext4")
		requests = append(requests, put("/drives/"+id, object{"drive_id": id, "path_on_host": file, "is_root_device": false, "is_read_only": readOnly}))
	}
	for _, file := range shape.ReadOnlyFiles() {
		drive(file, true)
	}
	for number := range shape.DiskSizes() {
		drive(vmm.DiskName(number), false)
	}
	requests = append(requests, put("/vsock", object{"guest_cid": 3, "uds_path": vsockSocket}))
	if d.nic {
		requests = append(requests, put("/network-interfaces/eth0", object{"iface_id": "eth0", "host_dev_name": jail.Tap, "guest_mac": netif.GuestMAC}))
	}
	if d.programs.ReportsFreePages && len(shape.ReadOnlyFiles())+len(shape.DiskSizes()) <= maxDisksWithBalloon {
		// The balloon never inflates. It only reports the memory that the guest frees.
		requests = append(requests, put("/balloon", object{"amount_mib": 0, "deflate_on_oom": false, "free_page_reporting": true}))
	}
	return append(requests, put("/actions", object{"action_type": "InstanceStart"}))
}

// Prestart implements vmm.Driver. It only starts the process, since a snapshot loads only into a fresh Firecracker.
func (d *Driver) Prestart(ctx context.Context, dir string, shape vmm.Shape) (vmm.Prestarted, error) {
	return d.launch(ctx, dir, shape)
}

// Adopt implements vmm.Driver.
func (d *Driver) Adopt(dir string) (vmm.Machine, error) {
	var record machineRecord
	path := filepath.Join(dir, machineFile)
	if err := jsonfile.Read(path, machineVersion, &record); err != nil {
		return nil, err
	}
	if record.Shape.MemoryMiB <= 0 || record.Shape.DiskMiB <= 0 || !filepath.IsLocal(record.WorkDir) {
		return nil, fmt.Errorf("%s is damaged: it describes no machine", path)
	}
	handle, err := process.Locate(dir)
	if err != nil {
		return nil, err
	}
	if record.Version == 1 {
		if err := record.upgrade(dir, handle.PID); err != nil {
			handle.Close()
			return nil, err
		}
	}
	p, err := handle.Watch()
	if err != nil {
		return nil, err
	}
	return d.newMachine(p, dir, record), nil
}

// upgrade prepares a machine of version 1, whose guest has no balloon, for its next snapshot.
func (r *machineRecord) upgrade(dir string, pid int) error {
	guest, err := pages.FindMapping(pid, vmm.MemoryFile, loadedMemory)
	if err != nil {
		return err
	}
	r.Memory = guest.Regions
	// A machine that was restored from a vault has all of its base in its output folder.
	if base := filepath.Join(dir, vmm.MemoryFile); isMissing(base) {
		return sparse.WriteFile(base, nil, r.Shape.MemoryBytes())
	}
	return nil
}
