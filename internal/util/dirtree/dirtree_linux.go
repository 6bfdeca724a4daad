package dirtree

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// Publish syncs the folder staged, and moves it to target atomically. It removes any folder that was at target.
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
	if err := SyncOne(filepath.Dir(target)); err != nil {
		return err
	}
	// After an exchange, staged is the old folder. It may go only once the exchange would survive a crash.
	return os.RemoveAll(staged)
}

// Uncache drops a folder's files from the page cache, except files that have another hard link. The files must have been synced.
func Uncache(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		// This is only advice to the kernel, so errors are ignored.
		if file, err := os.Open(filepath.Join(dir, entry.Name())); err == nil {
			var stat unix.Stat_t
			if unix.Fstat(int(file.Fd()), &stat) == nil && stat.Nlink == 1 {
				_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
			}
			file.Close()
		}
	}
}

// Size returns the bytes allocated to all files below root, and to only the files that have no hard link outside root.
func Size(root string) (all, unique int64) {
	links := map[uint64]uint64{}
	// Files come and go under a running VM, so one that vanishes simply counts for nothing.
	_ = filepath.WalkDir(root, func(path string, _ fs.DirEntry, _ error) error {
		var stat syscall.Stat_t
		if syscall.Lstat(path, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFREG {
			links[stat.Ino]++
			if links[stat.Ino] == 1 {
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
