package dirtree

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// Publish makes the folder staged durable and puts it at target in one step, in place of any that is there.
func Publish(staged, target string) error {
	if err := Sync(staged); err != nil {
		return err
	}
	err := unix.Renameat2(unix.AT_FDCWD, staged, unix.AT_FDCWD, target, unix.RENAME_EXCHANGE)
	if errors.Is(err, fs.ErrNotExist) {
		err = os.Rename(staged, target)
	}
	if err != nil {
		return err
	}
	return errors.Join(SyncOne(filepath.Dir(target)), os.RemoveAll(staged))
}

// Uncache gives back the memory that caches those files of a folder which have no link elsewhere. They must be synced.
func Uncache(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		// It is only advice, so nothing here is worth an error.
		if file, err := os.Open(filepath.Join(dir, entry.Name())); err == nil {
			var stat unix.Stat_t
			if unix.Fstat(int(file.Fd()), &stat) == nil && stat.Nlink == 1 {
				_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
			}
			file.Close()
		}
	}
}

// Size returns the bytes allocated to the files below root, and to those of them that have no link elsewhere.
func Size(root string) (all, unique int64) {
	links := map[uint64]uint64{}
	// Files come and go under a running VM, so one that vanishes simply counts for nothing.
	_ = filepath.WalkDir(root, func(path string, _ fs.DirEntry, _ error) error {
		var stat syscall.Stat_t
		if syscall.Lstat(path, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFREG {
			if links[stat.Ino]++; links[stat.Ino] == 1 {
				all += stat.Blocks * 512
			}
			if links[stat.Ino] == stat.Nlink {
				unique += stat.Blocks * 512
			}
		}
		return nil
	})
	return all, unique
}
