package agent

import (
	"os"
	"path"
	"slices"

	"golang.org/x/sys/unix"
)

func (e *editScanner) list(dir string) ([]string, error) {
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
	if isGone(err) {
		return nil, nil
	}
	slices.Sort(names)
	return names, err
}

// copyUpChildren copies into the upper layer the entries of a folder that exist only in the image, so that the scan sees them.
func (e *editScanner) copyUpChildren(dir string) error {
	var none [0]byte
	if _, err := unix.Lgetxattr(e.upper+"/"+dir, "trusted.overlay.origin", none[:]); err != nil {
		return nil //nolint:nilerr // the folder is not in the image
	}
	names, err := sortedNames(e.Folder + "/" + dir)
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := e.copyUp(path.Join(dir, name)); err != nil {
			return err
		}
	}
	return nil
}

// copyUp makes overlayfs copy a file into the upper layer, by setting the file's times to their current values.
func (e *editScanner) copyUp(name string) error {
	var stat unix.Stat_t
	merged := e.Folder + "/" + name
	if unix.Lstat(e.upper+"/"+name, &stat) == nil || unix.Lstat(merged, &stat) != nil {
		return nil //nolint:nilerr // the file is already in the upper layer, or has been removed
	}
	return os.NewSyscallError(name, unix.UtimesNanoAt(unix.AT_FDCWD, merged, []unix.Timespec{stat.Atim, stat.Mtim}, unix.AT_SYMLINK_NOFOLLOW))
}
