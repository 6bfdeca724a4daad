package diskstore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const loopControl = "/dev/loop-control"

// attachLoop opens the loop device that serves a file, and sets up a device if there is none. The device goes away with its last user.
func attachLoop(image *os.File) (*os.File, error) {
	if loop, err := findLoop(image); loop != nil || err != nil {
		return loop, err
	}
	control, err := os.OpenFile(loopControl, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer control.Close()
	// Direct I/O keeps the host from caching each block twice.
	config := unix.LoopConfig{Fd: uint32(image.Fd()), Size: 4096, Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR | unix.LO_FLAGS_DIRECT_IO}}
	for tries := 1; ; tries++ {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, pathError("find a free device with", loopControl, err)
		}
		loop, err := openLoop(fmt.Sprint("loop", number), os.O_RDWR)
		if err != nil {
			return nil, err
		}
		if err = unix.IoctlLoopConfigure(int(loop.Fd()), &config); err == nil {
			// Some kernels refuse to mount a device that is open for writing.
			defer loop.Close()
			return os.Open(loop.Name())
		}
		loop.Close()
		// Another process may have taken the device first.
		if !errors.Is(err, unix.EBUSY) || tries == 100 {
			return nil, pathError("configure", loop.Name(), err)
		}
	}
}

// findLoop returns nil if no device serves the file. A second device for the same file would corrupt it.
func findLoop(image *os.File) (*os.File, error) {
	var file unix.Stat_t
	if err := unix.Fstat(int(image.Fd()), &file); err != nil {
		return nil, pathError("stat", image.Name(), err)
	}
	devices, err := os.ReadDir("/sys/block")
	if err != nil {
		return nil, err
	}
	for _, device := range devices {
		// Only a loop device that serves a file has this folder.
		if _, err := os.Stat(filepath.Join("/sys/block", device.Name(), "loop")); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		loop, err := openLoop(device.Name(), os.O_RDONLY)
		if errors.Is(err, unix.ENXIO) || errors.Is(err, fs.ErrNotExist) {
			continue // the device is being removed
		} else if err != nil {
			return nil, err
		}
		// An error means that the device has just been detached, or that its file lies on a broken filesystem. The image does not.
		if status, err := unix.IoctlLoopGetStatus64(int(loop.Fd())); err == nil && status.Device == file.Dev && status.Inode == file.Ino {
			return loop, nil
		}
		loop.Close()
	}
	return nil, nil
}

// openLoop makes the device's node if need be, since a container's /dev lacks the devices that came after its start.
func openLoop(name string, access int) (*os.File, error) {
	path := filepath.Join("/dev", name)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		numbers, err := os.ReadFile(filepath.Join("/sys/block", name, "dev"))
		if err != nil {
			return nil, err
		}
		var major, minor uint32
		if _, err := fmt.Sscanf(string(numbers), "%d:%d", &major, &minor); err != nil {
			return nil, pathError("read the numbers of", path, err)
		}
		if err := unix.Mknod(path, unix.S_IFBLK|0o600, int(unix.Mkdev(major, minor))); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, pathError("mknod", path, err)
		}
	}
	return os.OpenFile(path, access, 0)
}
