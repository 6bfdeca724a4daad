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

// Check returns nil if this process can open LUKS containers, and the host has no unencrypted swap that guests' memory could reach.
func Check() error {
	const message = "cannot encrypt working files"
	if os.Geteuid() != 0 {
		return api.NewError(api.CodeSetupFailed, message, "the daemon is not root", "Run forkd as root, or without --enable-encryption.")
	}
	for _, path := range []string{filepath.Join(mapperDir, "control"), "/dev/loop-control"} {
		device, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return api.NewError(api.CodeSetupFailed, message, err.Error(), "Run `modprobe -a dm_crypt loop`. Inside Docker, the daemon needs --privileged, and the host's /dev.")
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

// plainSwap returns the path of a swap area that is not encrypted, or "".
func plainSwap() string {
	table, _ := os.ReadFile("/proc/swaps") // a kernel without swap support lacks this file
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

// unreadableAtRest reports whether a block device is encrypted or only in memory, given its folder in sysfs.
// A stacked device, such as a logical volume, counts if all the devices below it do.
func unreadableAtRest(dir string) bool {
	if strings.HasPrefix(attribute(dir, "dm/uuid"), "CRYPT-") {
		return true
	} else if attribute(dir, "comp_algorithm") != "" {
		return !strings.HasPrefix(attribute(dir, "backing_dev"), "/") // zram
	}
	below, _ := filepath.Glob(filepath.Join(dir, "slaves", "*"))
	return len(below) > 0 && !slices.ContainsFunc(below, func(dir string) bool { return !unreadableAtRest(dir) })
}
