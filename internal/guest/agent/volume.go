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

// volumeData returns the folder of a volume's disk that users see. It is a subfolder so that one rename can empty the volume.
func volumeData(disk int) string { return fmt.Sprint(initramfsLink, "/volume", disk, "/data") }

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
	return bindVolume(request.Disk, request.Path, request.Path)
}

// bindVolume mounts a volume's data folder at path. If the folder does not exist yet, it is created with the owner and mode of model.
// Folders that were left by emptying the volume are deleted in the background.
func bindVolume(disk int, path, model string) error {
	data := volumeData(disk)
	var like unix.Stat_t
	if err := unix.Stat(model, &like); err != nil {
		return err
	}
	if err := makeFolderLike(data, &like); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("prepare the volume at %s: %w", path, err)
	}
	old, _ := filepath.Glob(data + ".*")
	go func() {
		for _, dir := range old {
			_ = os.RemoveAll(dir) // anything that is left only wastes space
		}
	}()
	return mountAll(mount{data, path, "", unix.MS_BIND, ""})
}

func makeFolderLike(path string, like *unix.Stat_t) error {
	if err := unix.Mkdir(path, 0o700); err != nil {
		return err
	}
	if err := unix.Chown(path, int(like.Uid), int(like.Gid)); err != nil {
		return err
	}
	return unix.Chmod(path, like.Mode&0o7777)
}

// empty replaces the contents of the volume at path with an empty folder. It runs while the workload is frozen.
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
	if err := bindVolume(d.volumes[path], path, old); !errors.Is(err, unix.ENOSPC) {
		return err
	}
	// The disk has no room for a new folder, so empty the old folder and reuse it, however long that takes.
	if err := clearFolder(old); err != nil {
		return err
	}
	if err := os.Rename(old, data); err != nil {
		return err
	}
	return bindVolume(d.volumes[path], path, data)
}

func clearFolder(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
	}
	return err
}

// userOf describes a process that has something open below a folder. It returns "" if it finds none.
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
