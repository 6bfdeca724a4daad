package process

// This file reaches into a VMM: its namespaces, its descriptors and its folder in /proc.

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"golang.org/x/sys/unix"
)

// InNetwork runs do on a thread that is in the process's network namespace. The daemon must be the host's root.
func (h *Handle) InNetwork(do func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		ours, err := os.Open("/proc/thread-self/ns/net")
		var refused error
		if err == nil {
			defer ours.Close()
			// The way back is tried first, since a user may be allowed into a namespace and not out of it.
			if refused = unix.Setns(int(ours.Fd()), unix.CLONE_NEWNET); refused == nil {
				err = h.control(func(pidfd int) { refused = unix.Setns(pidfd, unix.CLONE_NEWNET) })
			}
		}
		if err = errors.Join(err, refused); err == nil {
			err = do()
			// A thread that cannot return stays locked, and so ends with its goroutine.
			if unix.Setns(int(ours.Fd()), unix.CLONE_NEWNET) != nil {
				result <- err
				return
			}
		}
		runtime.UnlockOSThread()
		result <- err
	}()
	return <-result
}

// MountFile makes a file appear under a new name in the process's working folder. The daemon must be the host's root.
func (h *Handle) MountFile(path, name string, writable bool) error {
	target, err := os.OpenFile(filepath.Join(h.Proc("cwd"), name), os.O_RDONLY|os.O_CREATE|os.O_EXCL, 0o400)
	if err != nil {
		return err
	}
	defer target.Close()
	tree, err := unix.OpenTree(unix.AT_FDCWD, path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return os.NewSyscallError("open_tree", err)
	}
	defer unix.Close(tree)
	attributes := &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NODEV | unix.MOUNT_ATTR_NOEXEC, Propagation: unix.MS_PRIVATE}
	if !writable {
		attributes.Attr_set |= unix.MOUNT_ATTR_RDONLY
	}
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, attributes); err != nil {
		return os.NewSyscallError("mount_setattr", err)
	}
	return h.InMounts(func() error {
		return os.NewSyscallError("move_mount", unix.MoveMount(tree, "", int(target.Fd()), "", unix.MOVE_MOUNT_F_EMPTY_PATH|unix.MOVE_MOUNT_T_EMPTY_PATH))
	})
}

// InMounts runs do on a thread that has the process's mounts and root. The daemon must be the host's root.
func (h *Handle) InMounts(do func() error) error {
	return onSpareThread(func() (refused error) {
		if err := unix.Unshare(unix.CLONE_FS); err != nil {
			return os.NewSyscallError("unshare", err)
		}
		if err := h.control(func(pidfd int) { refused = unix.Setns(pidfd, unix.CLONE_NEWNS) }); err != nil || refused != nil {
			return errors.Join(err, os.NewSyscallError("setns", refused))
		}
		return do()
	})
}

// onSpareThread runs do on a thread that then ends. It never uses the main thread, which cannot end, and which /proc/self describes.
func onSpareThread(do func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != os.Getpid() {
			result <- do()
			return
		}
		defer runtime.UnlockOSThread()
		result <- onSpareThread(do)
	}()
	return <-result
}

// File returns a duplicate of one of the process's descriptors.
func (h *Handle) File(number int) (*os.File, error) {
	var fd int
	var failure error
	if err := h.control(func(pidfd int) { fd, failure = unix.PidfdGetfd(pidfd, number, 0) }); err != nil || failure != nil {
		return nil, errors.Join(err, failure)
	}
	return os.NewFile(uintptr(fd), "borrowed"), nil
}

// Proc returns the path of a file in the process's folder of /proc.
func (h *Handle) Proc(file string) string { return fmt.Sprintf("/proc/%d/%s", h.PID, file) }

// UniqueMemory returns the bytes of memory, resident or swapped, that belong to the process alone.
func (h *Handle) UniqueMemory() (int64, error) {
	status, err := os.ReadFile(h.Proc("status"))
	var total int64
	for line := range bytes.Lines(status) {
		var name string
		var kib int64
		if _, err := fmt.Sscan(string(line), &name, &kib); err == nil && (name == "RssAnon:" || name == "VmSwap:") {
			total += kib << 10
		}
	}
	return total, err
}
