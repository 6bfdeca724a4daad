package dirtree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Lent is a folder at the root of a filesystem, whose presence lets other filesystems borrow its files. It has a subfolder for each borrowing
// filesystem, named after the last element of that filesystem's mount point. The subfolder holds a hard link to each borrowed file.
const Lent = "lent"

// Link gives a second name to a file that never changes. The file stays even if its first name is removed. The new name is a hard link if possible.
// Across filesystems, it is a symlink to a hard link in the Lent folder of the file's own filesystem.
func Link(from, to string) error {
	linkErr := os.Link(from, to)
	if !errors.Is(linkErr, syscall.EXDEV) {
		return linkErr
	}
	from, err := filepath.EvalSymlinks(from)
	if err != nil {
		return err
	}
	lender, borrower := mountOf(from), mountOf(filepath.Dir(to))
	if lender == borrower {
		return os.Link(from, to)
	}
	loans := filepath.Join(lender, Lent, filepath.Base(borrower))
	if err := os.Mkdir(loans, 0o700); errors.Is(err, fs.ErrNotExist) {
		return linkErr
	}
	var stat syscall.Stat_t
	if err := syscall.Stat(from, &stat); err != nil {
		return &fs.PathError{Op: "stat", Path: from, Err: err}
	}
	loan := filepath.Join(loans, fmt.Sprint(stat.Ino))
	if err := os.Link(from, loan); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return os.Symlink(loan, to)
}

// mountOf returns the root of the filesystem that holds a path.
func mountOf(path string) string {
	var here, above syscall.Stat_t
	for path != "/" && syscall.Stat(path, &here) == nil && syscall.Stat(filepath.Dir(path), &above) == nil && here.Dev == above.Dev {
		path = filepath.Dir(path)
	}
	return path
}
