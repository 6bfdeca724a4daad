package jail

// This file builds the filesystem that a jailed program sees.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/vmm"
)

const workDir = "/work"

func isolateMounts(o order) error {
	unix.Umask(0o022)
	if err := mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE); err != nil || o.MemoryDir == "" {
		return err
	}
	return mount("tmpfs", o.MemoryDir, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC)
}

// prepareForJailer has a VMM's own jailer put its device nodes and its copy of the VMM in memory. In WorkDir they would
// not work on a filesystem that is mounted nodev or noexec, and the copy would be written to disk for each VM.
func prepareForJailer(o order) error {
	devices, program := filepath.Join(o.WorkDir, "dev"), filepath.Join(o.WorkDir, o.JailerCopy)
	if err := os.Mkdir(devices, 0o700); err != nil {
		return err
	}
	if err := mount("tmpfs", devices, "tmpfs", unix.MS_NOSUID); err != nil {
		return err
	}
	inMemory := filepath.Join(devices, o.JailerCopy)
	if err := os.WriteFile(inMemory, nil, 0o755); err != nil {
		return err
	}
	return bind(inMemory, program)
}

// changeRoot replaces the filesystem with a read-only one that holds only what the order names.
func changeRoot(o order) error {
	root := o.Dir
	// The working folder is opened first, since the new root may cover it.
	work := -1
	if o.WorkDir != "" {
		var err error
		if work, err = unix.OpenTree(unix.AT_FDCWD, o.WorkDir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE); err != nil {
			return fmt.Errorf("take %s: %w", o.WorkDir, err)
		}
	}
	if err := mount("tmpfs", root, "tmpfs", unix.MS_NOSUID); err != nil {
		return err
	}
	for _, path := range o.Visible {
		if err := expose(root, path, o.StateDir); err != nil {
			return err
		}
	}
	for _, path := range append(o.devices(), os.DevNull, "/dev/urandom") {
		if err := exposeDevice(root, path, o.UID); err != nil {
			return err
		}
	}
	if err := bind("/proc/self/fd", root+FileDir); err != nil {
		return err
	}
	if err := os.Mkdir(root+workDir, 0o755); err != nil {
		return err
	}
	if err := pivotTo(root); err != nil {
		return fmt.Errorf("change root: %w", err)
	}
	readOnly := &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NOSUID}
	if err := unix.MountSetattr(unix.AT_FDCWD, "/", unix.AT_RECURSIVE, readOnly); err != nil || work < 0 {
		return os.NewSyscallError("make the root read-only", err)
	}
	if err := unix.MoveMount(work, "", unix.AT_FDCWD, workDir, unix.MOVE_MOUNT_F_EMPTY_PATH); err != nil {
		return os.NewSyscallError("move_mount", err)
	}
	return os.Chdir(workDir)
}

// pivotTo makes a mount the root, and detaches the old root.
func pivotTo(root string) error {
	if err := os.Chdir(root); err != nil {
		return err
	}
	if err := unix.PivotRoot(".", "."); err != nil {
		return err
	}
	if err := unix.Unmount(".", unix.MNT_DETACH); err != nil {
		return err
	}
	return os.Chdir("/")
}

// devices lists the device nodes that the program opens, besides /dev/null and /dev/urandom.
func (s Spec) devices() (paths []string) {
	if s.KVM {
		paths = append(paths, vmm.KVMDevice)
	}
	if s.Tap == TapByName {
		paths = append(paths, TunDevice)
	}
	return paths
}

// expose makes a path of the host visible below the new root, except for the folder hidden.
func expose(root, path, hidden string) error {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if _, err := os.Stat(root + path); err == nil {
		return nil // inside something that is visible already
	}
	if err := bind(path, root+path); err != nil || !strings.HasPrefix(hidden, path+"/") {
		return err
	}
	return mount("tmpfs", root+hidden, "tmpfs", 0)
}

// exposeDevice makes a device node that the jail's own UID can open. A jail in a user namespace gets the host's node.
func exposeDevice(root, path string, uid int) error {
	if uid == 0 {
		return bind(path, root+path)
	}
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if err := os.MkdirAll(filepath.Dir(root+path), 0o755); err != nil {
		return err
	}
	if err := unix.Mknod(root+path, unix.S_IFCHR|0o600, int(stat.Rdev)); err != nil {
		return fmt.Errorf("make the node %s: %w", path, err)
	}
	return os.Chown(root+path, uid, uid)
}

func bind(source, target string) error {
	info, err := os.Stat(source)
	if err != nil {
		return err
	}
	if info.IsDir() {
		err = os.MkdirAll(target, 0o755)
	} else if err = os.MkdirAll(filepath.Dir(target), 0o755); err == nil {
		err = os.WriteFile(target, nil, 0o644)
	}
	if err != nil {
		return err
	}
	return mount(source, target, "", unix.MS_BIND|unix.MS_REC)
}

func mount(source, target, kind string, flags uintptr) error {
	if err := unix.Mount(source, target, kind, flags, ""); err != nil {
		return fmt.Errorf("mount %s on %s: %w", source, target, err)
	}
	return nil
}
