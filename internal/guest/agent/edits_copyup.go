package agent

import (
	"errors"
	"os"
	"path"
	"slices"

	"golang.org/x/sys/unix"
)

func (e *editor) list(dir string) ([]string, error) {
	if err := e.copyUpChildren(dir); err != nil {
		return nil, err
	}
	return sortedNames(e.upper + "/" + dir)
}

func sortedNames(dir string) ([]string, error) {
	file, err := os.Open(dir)
	if isGone(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	names, err := file.Readdirnames(0)
	if slices.Sort(names); isGone(err) {
		return nil, nil
	}
	return names, err
}

// copyUpChildren brings into the upper layer what a folder holds only in the image.
func (e *editor) copyUpChildren(dir string) error {
	var none [0]byte
	if _, err := unix.Lgetxattr(e.upper+"/"+dir, "trusted.overlay.origin", none[:]); err != nil {
		return nil //nolint:nilerr // it has no origin in the image
	}
	names, err := sortedNames(e.Folder + "/" + dir)
	for _, name := range names {
		err = errors.Join(err, e.copyUp(path.Join(dir, name)))
	}
	return err
}

// copyUp sets a file's times to what they are.
func (e *editor) copyUp(name string) error {
	var stat unix.Stat_t
	merged := e.Folder + "/" + name
	if unix.Lstat(e.upper+"/"+name, &stat) == nil || unix.Lstat(merged, &stat) != nil {
		return nil //nolint:nilerr // it is there already, or gone
	}
	return os.NewSyscallError(name, unix.UtimesNanoAt(unix.AT_FDCWD, merged, []unix.Timespec{stat.Atim, stat.Mtim}, unix.AT_SYMLINK_NOFOLLOW))
}
