package agent

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// What users see of a volume is one folder of its disk, so that it can be emptied by one rename.
func volumeData(disk int) string { return fmt.Sprint(outside, "/volume", disk, "/data") }

func (d *disks) mountVolume(request protocol.Volume) error {
	if err := mkdir(protocol.Mkdir{Path: []byte(request.Path), User: request.User}); err != nil {
		return err
	}
	if request.Disk == 0 {
		return mountAll(mount{request.Path, request.Path, "", unix.MS_BIND, ""}, mount{"", request.Path, "", unix.MS_BIND | unix.MS_REMOUNT | unix.MS_RDONLY, ""})
	}
	if err := mountDisk(d.readOnly+request.Disk, filepath.Dir(volumeData(request.Disk)), unix.MS_NOATIME, writableOptions); err != nil {
		return err
	}
	d.volumes[request.Path] = request.Disk
	return showVolume(request.Disk, request.Path, request.Path)
}

// showVolume gives a volume that has no data yet the owner and mode of model.
func showVolume(disk int, path, model string) error {
	data := volumeData(disk)
	var like unix.Stat_t
	if err := unix.Stat(model, &like); err != nil {
		return err
	}
	err := unix.Mkdir(data, 0o700)
	if err == nil {
		err = errors.Join(unix.Chown(data, int(like.Uid), int(like.Gid)), unix.Chmod(data, like.Mode&0o7777))
	}
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("prepare the volume at %s: %w", path, err)
	}
	old, _ := filepath.Glob(data + ".*")
	go func() {
		for _, dir := range old {
			_ = os.RemoveAll(dir) // what stays only takes up room
		}
	}()
	return mountAll(mount{data, path, "", unix.MS_BIND, ""})
}

// empty runs while the workload is frozen.
func (d *disks) empty(path string) error {
	if err := unix.Unmount(path, 0); errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%s is in use by %s: %w", path, cmp.Or(userOf(path), "a mount"), err)
	} else if err != nil && !errors.Is(err, unix.EINVAL) { // root may have unmounted it
		return fmt.Errorf("unmount %s: %w", path, err)
	}
	data := volumeData(d.volumes[path])
	old := fmt.Sprint(data, ".", time.Now().UnixNano())
	if err := os.Rename(data, old); err != nil {
		return err
	}
	err := showVolume(d.volumes[path], path, old)
	if errors.Is(err, unix.ENOSPC) {
		// There is no room for another folder, so this one is emptied, however long that takes.
		if err = errors.Join(clearFolder(old), os.Rename(old, data)); err == nil {
			err = showVolume(d.volumes[path], path, data)
		}
	}
	return err
}

func clearFolder(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
	}
	return err
}

// userOf names a process that has something open below a folder, if it finds one.
func userOf(dir string) string {
	for _, pattern := range []string{"cwd", "exe", "fd/*", "map_files/*"} {
		links, _ := filepath.Glob("/proc/[0-9]*/" + pattern)
		for _, link := range links {
			if target, _ := os.Readlink(link); strings.HasPrefix(target+"/", dir+"/") {
				pid := strings.Split(link, "/")[2]
				name, _ := os.ReadFile("/proc/" + pid + "/comm")
				return fmt.Sprintf("process %s (%s)", pid, strings.TrimSpace(string(name)))
			}
		}
	}
	return ""
}
