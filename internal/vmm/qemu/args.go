package qemu

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"mitos.run/mitos/internal/util/netif"
	"mitos.run/mitos/internal/util/unixsock"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/channel"
	"mitos.run/mitos/internal/vmm/jail"
)

// emulatedCPU is x86-64-v2, which current distributions and wheels need. Wider vectors are slower to emulate.
// Without arat, the guest's timer ticks for ever.
const emulatedCPU = "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+arat,-svm"

// commandLine gathers QEMU's arguments and the files that they refer to.
// Saved states depend on the devices and their order, so a change to either needs a new Platform.Format.
type commandLine struct {
	dir   string
	args  []string
	files []*os.File
	err   error
}

func (c *commandLine) add(args ...string) { c.args = append(c.args, args...) }

// pass hands QEMU a file, and returns the descriptor at which it finds it.
func (c *commandLine) pass(file *os.File, err error) int {
	c.err = errors.Join(c.err, err)
	c.files = append(c.files, file)
	return jail.FirstFile + len(c.files) - 1
}

func (c *commandLine) close() {
	for _, file := range c.files {
		file.Close()
	}
}

func jailPath(fd int) string { return fmt.Sprintf("%s/%d", jail.FileDir, fd) }

func (c *commandLine) machine(kvm bool, shape vmm.Shape) {
	c.add("-nodefaults", "-no-user-config", "-display", "none", "-no-reboot", "-S",
		"-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny",
		"-machine", "microvm,mem-merge=off,acpi=on,rtc=on,pit=off,pic=off,x-option-roms=off,suppress-vmdesc=on",
		"-smp", fmt.Sprint(shape.CPUs), "-m", fmt.Sprintf("%dM", shape.MemoryMiB),
		// A saved state holds devices only, with none of the sections that frame a whole migration.
		"-global", "migration.send-configuration=off", "-global", "migration.store-global-state=off")
	if kvm {
		c.add("-accel", "kvm", "-cpu", "host,-vmx,-svm")
	} else {
		c.add("-accel", "tcg,tb-size=128", "-cpu", emulatedCPU)
	}
}

func (c *commandLine) bootDisks(shape vmm.Shape) {
	for number, name := range shape.ReadOnlyFiles() {
		c.fdset(readOnlySet(number), readOnly)(os.Open(filepath.Join(c.dir, name)))
		c.readOnlyDisk(number, fileNode(readOnlySet(number)))
	}
	for disk := range shape.DiskSizes() {
		c.writableDisk(vmm.FirstLayer(disk))(openOwnLayer(c.dir, vmm.FirstLayer(disk)))
	}
}

// emptyDisks adds the disks of a prestarted VMM. Devices cannot be added later, but the files below them can.
func (c *commandLine) emptyDisks(shape vmm.Shape) {
	const anySize = 1 << 40
	for number := range shape.ReadOnlyFiles() {
		c.readOnlyDisk(number, object{"driver": "null-co", "size": anySize})
	}
	for disk, size := range shape.DiskSizes() {
		c.writableDisk(firstOwnLayer(disk))(createLayer(c.dir, firstOwnLayer(disk), size))
	}
}

func (c *commandLine) readOnlyDisk(number int, file object) {
	c.blockdev(readOnlyDisk(number, file))
	c.add("-device", "virtio-blk-device,drive="+readOnlyNode(number))
}

func (c *commandLine) writableDisk(top vmm.Layer) func(*os.File, error) {
	return func(writer *os.File, err error) {
		c.fdset(int(top), readWrite)(writer, err)
		c.fdset(int(top), readOnly)(os.Open(filepath.Join(c.dir, top.File())))
		c.blockdev(layerNode(top, 0, true))
		c.add("-device", "virtio-blk-device,werror=enospc,drive="+nodeName(top))
	}
}

func (c *commandLine) fdset(set int, access string) func(*os.File, error) {
	return func(file *os.File, err error) {
		c.add("-add-fd", fmt.Sprintf("fd=%d,set=%d,opaque=%s", c.pass(file, err), set, access))
	}
}

func (c *commandLine) blockdev(node object) {
	text, err := json.Marshal(node)
	c.err = errors.Join(c.err, err)
	c.add("-blockdev", string(text))
}

// channels adds the agent's port, the console and two monitors. The second monitor listens for later daemons.
// The first is connected already, because QEMU now and then never serves a connection that arrives while it is
// still moving a listener to its monitor's thread.
func (c *commandLine) channels() (firstMonitor *net.UnixConn) {
	firstMonitor, theirs, err := unixsock.Pair()
	c.add("-chardev", fmt.Sprintf("socket,id=first,fd=%d", c.pass(theirs, err)), "-mon", "chardev=first,mode=control",
		"-chardev", fmt.Sprintf("socket,id=monitor,server=on,wait=off,fd=%d", c.pass(c.listen(monitorSocket))),
		"-mon", "chardev=monitor,mode=control",
		"-chardev", fmt.Sprintf("socket,id=agent,server=on,wait=off,fd=%d", c.pass(c.listen(agentSocket))),
		"-device", "virtio-serial-device,max_ports=2",
		"-device", "virtserialport,chardev=agent,name="+channel.SerialPortName,
		"-chardev", "stdio,id=console,signal=off", "-serial", "chardev:console")
	return firstMonitor
}

func (c *commandLine) listen(name string) (*os.File, error) {
	listener, err := unixsock.Listen(filepath.Join(c.dir, name))
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	return listener.File()
}

func (c *commandLine) kernel(platform vmm.Platform, spec *vmm.BootSpec) {
	args := fmt.Sprintf("%s reboot=t %s=%s", vmm.KernelArgs, channel.Variable, channel.Serial)
	if !platform.Hardware {
		// An emulated guest cannot calibrate its own clock, and has no speculation to guard against.
		args += fmt.Sprintf(" tsc=reliable tsc_early_khz=%d no_timer_check mitigations=off", vmm.TSCKilohertz())
		// QEMU caches translated code by address, so with random addresses every exec would translate its libraries again.
		args += " norandmaps"
		// Before 8.0, QEMU's cmpxchg16b can leave an operand in the CPU's flags. An interrupt just then panics the kernel, whose allocator uses that instruction.
		if majorVersion(platform) < 8 {
			args += " clearcpuid=cx16"
		}
	}
	c.add("-kernel", jailPath(c.pass(os.Open(spec.Kernel))), "-initrd", jailPath(c.pass(os.Open(spec.Initrd))), "-append", args)
}

func majorVersion(platform vmm.Platform) int {
	digits, _, _ := strings.Cut(platform.Format, ".")
	major, _ := strconv.Atoi(digits) // versionPattern matched it
	return major
}

// network adds the NIC. It must come after every other device that has a file, because the jail puts its tap after all other files.
func (c *commandLine) network(tap bool) {
	nic := "virtio-net-device,mac=" + netif.GuestMAC
	if tap {
		c.add("-netdev", fmt.Sprintf("tap,id=net,fd=%d", jail.FirstFile+len(c.files)))
		nic += ",netdev=net"
	}
	c.add("-device", nic)
}

// balloon lets the guest give back the memory that it frees. It comes last, so that the other devices keep the
// addresses that they have in snapshots without a balloon, whose guests never notice it.
// A page that was given back may read as a memory file's, so the guest must not expect any pattern in it.
func (c *commandLine) balloon() {
	c.add("-device", "virtio-balloon-device,free-page-reporting=on,page-poison=off")
}
