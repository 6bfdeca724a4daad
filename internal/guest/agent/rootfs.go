package agent

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

const (
	newRoot = "/root"
	// initramfsLink is a link back to the initramfs, where the disks are mounted. Only root can follow it.
	initramfsLink = identityDir + "outside"

	modulesDir = "/kernel-modules"
	scratchDir = "/scratch"
	upperDir   = scratchDir + "/upper"

	// The discard option returns the blocks of deleted files to the host, if the VMM supports that.
	writableOptions = "noinit_itable,discard"
)

// disks mounts the disks that the host has attached. Only ordered handlers use it, so it needs no lock.
type disks struct {
	readOnly int
	// volumes maps each volume's mount path to its disk number.
	volumes map[string]int
}

// device returns the path of a disk's device, once the kernel has found the disk.
func device(number int) (string, error) {
	path := fmt.Sprintf("/dev/vd%c", 'a'+number)
	return path, await(func() error { _, err := os.Stat(path); return err })
}

func mountDisk(number int, target string, flags uintptr, options string) error {
	source, err := device(number)
	if err != nil {
		return err
	}
	return mountAll(mount{source, target, "ext4", flags, options})
}

// mountRoot mounts the image, its overlays and the scratch disk as one overlayfs, and makes that the root.
func (d *disks) mountRoot(request protocol.Mount) error {
	d.readOnly = request.Overlays + 1
	var lower []string
	for number := d.readOnly - 1; number >= 0; number-- {
		lower = append(lower, fmt.Sprint("/lower", number))
		if err := mountDisk(number, lower[len(lower)-1], unix.MS_RDONLY, ""); err != nil {
			return err
		}
	}
	if request.Modules {
		if err := mountDisk(d.readOnly, modulesDir, unix.MS_RDONLY, ""); err != nil {
			return err
		}
		d.readOnly++
	}
	if err := mountDisk(d.readOnly, scratchDir, unix.MS_NOATIME, writableOptions); err != nil {
		return err
	}
	if err := os.MkdirAll(upperDir, 0o755); err != nil {
		return err
	}
	if err := os.MkdirAll(scratchDir+"/work", 0o755); err != nil {
		return err
	}
	// redirect_dir lets a folder of the image be renamed, as on any other disk.
	options := fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s/work,redirect_dir=on,metacopy=off,index=off", strings.Join(lower, ":"), upperDir, scratchDir)
	if err := mountAll(mount{"overlay", newRoot, "overlay", unix.MS_NOATIME, options}); err != nil {
		return err
	}
	if err := switchRoot(); err != nil {
		return err
	}
	if _, err := os.Stat("/tmp"); errors.Is(err, fs.ErrNotExist) {
		if err := os.MkdirAll("/tmp", 0o777); err != nil {
			return err
		}
		if err := unix.Chmod("/tmp", 0o1777); err != nil {
			return err
		}
	}
	openTracker()
	if err := mountIdentity(); err != nil {
		return err
	}
	if request.ForSandbox {
		mountForSandbox(request.Modules)
	}
	if request.Modules {
		return loadModulesOnDemand()
	}
	return nil
}

func switchRoot() error {
	initramfs, err := unix.Open("/", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	if err := os.Symlink(fmt.Sprint("/proc/1/fd/", initramfs), initramfsLink); err != nil {
		return err
	}
	for _, dir := range []string{"/proc", "/sys", "/dev"} {
		if err := mountAll(mount{dir, newRoot + dir, "", unix.MS_MOVE, ""}); err != nil {
			return err
		}
	}
	if err := os.Chdir(newRoot); err != nil {
		return err
	}
	if err := unix.Mount(".", "/", "", unix.MS_MOVE, ""); err != nil {
		return fmt.Errorf("move the root: %w", err)
	}
	if err := unix.Chroot("."); err != nil {
		return err
	}
	return os.Chdir("/")
}
