package luks

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/sbin"
)

// Check returns nil if this process has what containers need, and the host swaps no memory to a disk in plain text.
func Check() error {
	const message = "cannot encrypt working files"
	if os.Geteuid() != 0 {
		return api.NewError(api.CodeSetupFailed, message, "the daemon is not root", "Run forkd as root, or without --enable-encryption.")
	}
	for _, path := range []string{filepath.Join(mapperDir, "control"), "/dev/loop-control"} {
		device, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return api.NewError(api.CodeSetupFailed, message, err.Error(), "Run `modprobe -a dm_crypt loop`. A container needs --privileged, and the host's /dev.")
		}
		device.Close()
	}
	for _, find := range []func() (string, error){findCryptsetup, sbin.Mkfs} {
		if _, err := find(); err != nil {
			return err
		}
	}
	if swap := plainSwap(); swap != "" {
		return api.NewError(api.CodeSetupFailed, "cannot keep guests' memory off the disk", "the host swaps to "+swap+", which is not encrypted",
			"Run `swapoff -a`, or put swap on dm-crypt or zram.")
	}
	return nil
}

func plainSwap() string {
	table, _ := os.ReadFile("/proc/swaps") // a kernel that cannot swap has none
	for line := range strings.Lines(string(table)) {
		if !strings.HasPrefix(line, "/") {
			continue
		}
		path := strings.ReplaceAll(strings.Fields(line)[0], `\040`, " ")
		var swap unix.Stat_t
		if unix.Stat(path, &swap) != nil {
			return path
		} else if swap.Mode&unix.S_IFMT == unix.S_IFBLK {
			swap.Dev = swap.Rdev
		}
		if !unreadableAtRest(blockDir(swap.Dev)) {
			return path
		}
	}
	return ""
}

// unreadableAtRest takes a block device's folder in sysfs. A logical volume is as safe as all that it lies on.
func unreadableAtRest(dir string) bool {
	if strings.HasPrefix(attribute(dir, "dm/uuid"), "CRYPT-") {
		return true
	} else if attribute(dir, "comp_algorithm") != "" {
		return !strings.HasPrefix(attribute(dir, "backing_dev"), "/") // zram
	}
	below, _ := filepath.Glob(filepath.Join(dir, "slaves", "*"))
	return len(below) > 0 && !slices.ContainsFunc(below, func(dir string) bool { return !unreadableAtRest(dir) })
}
