// Package emulated runs a command in a QEMU machine that emulates KVM and sees the outer machine's files.
// It lets the tests that need KVM run on a machine that has none.
package emulated

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sbin"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/test/testbed"
)

// Host is an emulated machine whose CPU supports virtualisation. Its files have fixed names in the Bed, so a Bed can run only one Host.
type Host struct {
	Bed *testbed.Bed
	// Reflink gives the host an XFS disk, which supports reflinks.
	Reflink   bool
	MemoryGiB int
	// Modules are kernel modules to load, in addition to those that sandboxes need.
	Modules []string
	// Files, if set, is a folder in the bed's Scratch that is copied to the host's disk.
	Files string
	// Cached names further folders of the bed's cache to copy to the host's disk.
	Cached []string
	// Tap, if set, is the tap device that the host's eth0 is connected to. Modules must then include virtio_net.
	Tap string
	// Terminal, if set, is the command's input.
	Terminal       *os.File
	Stdout, Stderr *os.File
}

// kernelArgs hide cmpxchg16b from the host's kernel, and so from its guests. QEMU 7.2 can corrupt the CPU's flags with that instruction.
const kernelArgs = "console=ttyS0 panic=-1 mitigations=off cryptomgr.notests init_on_alloc=0 nowatchdog tsc=reliable clearcpuid=cx16"

func (h Host) path(name string) string { return filepath.Join(h.Bed.Scratch, name) }

// Run boots the host, and returns the command's exit code.
func (h Host) Run(ctx context.Context, command []string) (int, error) {
	if err := h.writeBootFiles(ctx, command, h.Terminal != nil); err != nil {
		return 0, err
	}
	if err := h.makeDisks(ctx); err != nil {
		return 0, err
	}
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot",
		// Firecracker needs a CPU model that it knows. AMD's SVM is the only virtualisation extension that QEMU emulates.
		"-machine", "q35", "-accel", "tcg", "-cpu", "EPYC,+svm,+npt,check=off",
		// With two CPUs, QEMU 7.2 can run stale code while the kernel patches itself. The kernel does that for each new VM.
		"-smp", "1",
		"-m", fmt.Sprintf("%dG", h.MemoryGiB), "-kernel", h.path("vmlinux"), "-initrd", h.path("initramfs"),
		"-append", fmt.Sprintf("%s tsc_early_khz=%d", kernelArgs, vmm.TSCKilohertz()),
		"-virtfs", "local,path=/,mount_tag=outside,security_model=none,readonly=on,multidevs=remap",
		"-drive", "if=virtio,format=raw,cache=unsafe,file="+h.path("disk"),
		"-drive", "if=virtio,format=raw,cache=unsafe,file="+h.path("reflink"),
		"-serial", "file:"+h.path("console"), "-serial", "file:"+h.path("status"),
		"-chardev", "stdio,id=user,signal=off", "-device", "virtio-serial-pci", "-device", "virtconsole,chardev=user",
		"-chardev", "socket,id=pulse,fd=3", "-device", "virtserialport,chardev=pulse,nr=1")
	if h.Tap != "" {
		qemu.Args = append(qemu.Args, "-netdev", "tap,id=net,script=no,downscript=no,ifname="+h.Tap, "-device", "virtio-net-pci,netdev=net,romfile=")
	}
	pulse, err := startPulse()
	if err != nil {
		return 0, err
	}
	defer pulse.Close()
	qemu.ExtraFiles = []*os.File{pulse}
	qemu.Stdout, qemu.Stderr = h.Stdout, h.Stderr
	if h.Terminal != nil {
		qemu.Stdin = h.Terminal
	}
	err = qemu.Run()
	status, _ := os.ReadFile(h.path("status"))
	code, noStatus := strconv.Atoi(strings.TrimSpace(string(status)))
	if noStatus != nil {
		console, _ := os.ReadFile(h.path("console"))
		return 0, errors.Join(err, fmt.Errorf("%w:\n%s", cmp.Or(context.Cause(ctx), ErrCrashed), console[max(0, len(console)-4000):]))
	}
	return code, nil
}

// ErrCrashed means that the host ended before the command gave an exit code, for example after a kernel panic.
var ErrCrashed = errors.New("the emulated host ended early")

// startPulse returns a socket on which a byte arrives many times a second, until it is closed.
// Each byte causes an interrupt. While QEMU emulates virtualisation, it can miss a timer interrupt and leave the host asleep until the next one.
func startPulse() (*os.File, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	go func() {
		source := os.NewFile(uintptr(ends[0]), "pulse")
		defer source.Close()
		for err := error(nil); err == nil; time.Sleep(100 * time.Millisecond) {
			_, err = source.Write([]byte{0})
		}
	}()
	return os.NewFile(uintptr(ends[1]), "pulse"), nil
}

// makeDisks makes an ext4 disk that holds the cache and the programs, and a second disk that is XFS if asked for.
func (h Host) makeDisks(ctx context.Context) error {
	mkfs, err := sbin.Mkfs()
	if err != nil {
		return err
	}
	script := exec.CommandContext(ctx, "sh", "-ec", `cd "$0"; mkdir -p tree/cache/mitos-test/seed
		cp -al "$1"/seed/.mitos-home "$1"/seed/kernel "$1"/seed/busybox "$1"/seed/templates tree/cache/mitos-test/seed
		[ ! -d "$1"/docker-registry ] || cp -al "$1"/docker-registry tree/cache/mitos-test
		for name in $6; do cp -al "$1/$name" tree/cache/mitos-test; done
		cp -a "$2" tree/mitos-bin
		[ -z "$5" ] || cp -al "$5" tree/files
		"$3" -qF -E lazy_itable_init=1,lazy_journal_init=1 -d tree disk 40G
		truncate -s 40G reflink
		[ "$4" = false ] || PATH=$PATH:/usr/sbin:/sbin mkfs.xfs -q reflink`,
		h.Bed.Scratch, h.Bed.Cache, h.Bed.Bin, mkfs, strconv.FormatBool(h.Reflink), h.Files, strings.Join(h.Cached, " "))
	if output, err := script.CombinedOutput(); err != nil {
		return fmt.Errorf("make the disks: %w: %s", err, output)
	}
	return nil
}
