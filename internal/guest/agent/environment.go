package agent

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// This file gives a guest the devices, limits and sysctls that images expect, because a container has them.

// fillDev adds to /dev what the kernel does not create itself.
func fillDev() error {
	links := map[string]string{"fd": "/proc/self/fd", "stdin": "fd/0", "stdout": "fd/1", "stderr": "fd/2", "core": "/proc/kcore"}
	for name, target := range links {
		if err := os.Symlink(target, "/dev/"+name); err != nil {
			return err
		}
	}
	// Opening one of these devices makes the kernel load its module. The kernel itself would create the device only afterwards.
	const miscMajor = 10
	for _, device := range []struct {
		path        string
		minor, mode uint32
	}{{"/dev/net/tun", 200, 0o666}, {"/dev/fuse", 229, 0o666}, {"/dev/mapper/control", 236, 0o600}, {"/dev/loop-control", 237, 0o660}} {
		if err := os.MkdirAll(path.Dir(device.path), 0o755); err != nil {
			return err
		}
		if err := unix.Mknod(device.path, unix.S_IFCHR, int(unix.Mkdev(miscMajor, device.minor))); err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("create %s: %w", device.path, err)
		}
		if err := unix.Chmod(device.path, device.mode); err != nil {
			return err
		}
	}
	return nil
}

func setLimits() error {
	syscall.Umask(0o022)
	// A command's cgroup limits its processes instead.
	if err := syscall.Setrlimit(unix.RLIMIT_NPROC, &syscall.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}); err != nil {
		return err
	}
	return syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 65536, Max: 1 << 20})
}

func setSysctls() error {
	for name, value := range map[string]string{
		// Container engines set these two, so that any user can listen on port 80 and run ping.
		"net.ipv4.ip_unprivileged_port_start": "0",
		"net.ipv4.ping_group_range":           "0 2147483647",
		// A container gets these from its host. The kernel's defaults are too low for file watchers and databases, above all with little memory.
		"fs.file-max":                   "9223372036854775807",
		"fs.inotify.max_user_instances": "1024",
		"fs.inotify.max_user_watches":   "524288",
		"vm.max_map_count":              "1048576",
	} {
		// A kernel may be built without the feature that a sysctl belongs to.
		if err := os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
