// Package qemu runs machines on stock QEMU's microvm board, with KVM or under emulation.
//
// QEMU gets every file as a descriptor, and its jail has no path to any of them. QEMU cannot map a memory file without
// opening it for writing. So it starts with anonymous memory, and ptrace makes it map the files over that memory.
package qemu

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/process"
)

const (
	// Name is the driver's name, in flags and in snapshots.
	Name = "qemu"

	program = "qemu-system-x86_64"

	// machineFile holds what Adopt cannot ask QEMU.
	machineFile    = "qemu.json"
	machineVersion = 2
)

type machineRecord struct {
	Version int       `json:"version"`
	Shape   vmm.Shape `json:"shape"`
	// RAM is where guest memory lies in the process.
	RAM uintptr `json:"ram"`
	// Upper lists the parts of guest memory that were restored from a vmm.UpperFile.
	Upper []sparse.Extent `json:"upper,omitempty"`
}

// Driver implements vmm.Driver.
type Driver struct {
	policy   jail.Policy
	binary   string
	firmware string
	platform vmm.Platform
	tap      bool
	tracking bool
}

var versionPattern = regexp.MustCompile(`version (\d+\.\d+)`)

// New finds QEMU on the PATH.
func New(ctx context.Context, policy jail.Policy, kvm bool) (*Driver, error) {
	binary, err := exec.LookPath(program)
	if err == nil {
		binary, err = filepath.EvalSymlinks(binary)
	}
	var banner []byte
	if err == nil {
		banner, err = exec.CommandContext(ctx, binary, "--version").Output()
	}
	version := versionPattern.FindSubmatch(banner)
	if err == nil && version == nil {
		err = fmt.Errorf("%s did not print its version", binary)
	}
	if err != nil {
		return nil, api.NewError(api.CodeSetupFailed, "QEMU is not available", err.Error(),
			"Install it: `sudo apt-get install qemu-system-x86`, or `sudo dnf install qemu-system-x86-core`.")
	}
	firmware, err := findFirmware(firmwareFolders(binary))
	if err != nil {
		return nil, err
	}
	platform, err := vmm.ThisHost(Name, string(version[1]), kvm)
	if !kvm {
		platform.CPU = emulatedCPU + " on " + platform.CPU
	}
	return &Driver{policy: policy, binary: binary, firmware: firmware, platform: platform, tap: jail.CheckTap() == nil, tracking: pages.CheckTracking() == nil}, err
}

// Platform implements vmm.Driver.
func (d *Driver) Platform() vmm.Platform { return d.platform }

// Boot implements vmm.Driver. The machine gets an empty base memory file, so that it is saved just like a restored machine.
func (d *Driver) Boot(ctx context.Context, dir string, spec vmm.BootSpec) (vmm.Machine, error) {
	if err := spec.TakeDisks(dir, func(disk int) string { return vmm.FirstLayer(disk).File() }); err != nil {
		return nil, err
	}
	m, err := d.launch(ctx, dir, spec.Shape, &spec)
	if err != nil {
		return nil, err
	}
	return m.start(ctx, func() error { return m.monitor.run("cont", nil, nil) })
}

// Prestart implements vmm.Driver.
func (d *Driver) Prestart(ctx context.Context, dir string, shape vmm.Shape) (vmm.Prestarted, error) {
	return d.launch(ctx, dir, shape, nil)
}

// Adopt implements vmm.Driver.
func (d *Driver) Adopt(dir string) (vmm.Machine, error) {
	var record machineRecord
	path := filepath.Join(dir, machineFile)
	if err := jsonfile.Read(path, machineVersion, &record); err != nil {
		return nil, err
	}
	if record.Shape.MemoryMiB <= 0 || record.Shape.DiskMiB <= 0 || record.RAM == 0 {
		return nil, fmt.Errorf("%s is damaged: it describes no machine", path)
	}
	p, err := process.Find(dir)
	if err != nil {
		return nil, err
	}
	m := newMachine(p, dir, record.Shape)
	m.setRAMAddress(record.RAM)
	m.memory.Upper = record.Upper
	return m, nil
}
