package vmm

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// KVMDevice is the kernel's interface to hardware virtualisation.
const KVMDevice = "/dev/kvm"

// KVMModule names the kernel module that drives this CPU's virtualisation, or is empty if the CPU has no virtualisation.
func KVMModule() string {
	cpu, _ := cpuInfo()
	switch flags := strings.Fields(cpu["flags"]); {
	case slices.Contains(flags, "vmx"):
		return "kvm_intel"
	case slices.Contains(flags, "svm"):
		return "kvm_amd"
	}
	return ""
}

// CheckKVM returns nil if this process can run a stock kernel with KVM.
func CheckKVM() error {
	const createVM = 0xae01 // KVM_CREATE_VM
	// The device may exist all the same, backed by a software hypervisor such as PVM, whose guests need a special kernel.
	if KVMModule() == "" {
		return errors.New("the CPU offers no hardware virtualisation (neither vmx nor svm)")
	}
	device, err := os.OpenFile(KVMDevice, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer device.Close()
	for {
		fd, err := unix.IoctlRetInt(int(device.Fd()), createVM)
		if err == nil {
			return unix.Close(fd)
		} else if !errors.Is(err, unix.EINTR) {
			return fmt.Errorf("create a VM with %s: %w", KVMDevice, err)
		}
	}
}

// ThisHost returns the platform of a VMM on this machine. Even an emulated guest depends on the host's CPU,
// whose time stamp counter it reads.
func ThisHost(name, format string, hardware bool) (Platform, error) {
	cpu, err := cpuInfo()
	features := sha256.Sum256([]byte(cpu["flags"]))
	platform := Platform{
		VMM: name, Format: format, Hardware: hardware,
		CPU: fmt.Sprintf("%s, family %s model %s, features %x", cpu["model name"], cpu["cpu family"], cpu["model"], features[:4]),
	}
	if hardware && err == nil {
		var release []byte
		var major, minor int
		if release, err = os.ReadFile("/proc/sys/kernel/osrelease"); err == nil {
			_, err = fmt.Sscanf(string(release), "%d.%d", &major, &minor)
		}
		platform.HostKernel = fmt.Sprintf("%d.%d", major, minor)
	}
	return platform, err
}

func cpuInfo() (map[string]string, error) {
	info, err := os.ReadFile("/proc/cpuinfo")
	first, _, _ := strings.Cut(string(info), "\n\n")
	fields := map[string]string{}
	for line := range strings.Lines(first) {
		name, value, _ := strings.Cut(line, ":")
		fields[strings.TrimSpace(name)] = strings.TrimSpace(value)
	}
	return fields, err
}

// HostMemory returns the host's total memory, and how much of it is available without swapping, in bytes.
func HostMemory() (total, available int64, err error) {
	info, err := os.ReadFile("/proc/meminfo")
	if err != nil {
		return 0, 0, err
	}
	var free int64
	_, err = fmt.Sscanf(string(info), "MemTotal: %d kB\nMemFree: %d kB\nMemAvailable: %d kB", &total, &free, &available)
	return total << 10, available << 10, err
}
