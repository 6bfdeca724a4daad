package dirtree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Lent is the folder, at the root of a filesystem, that allows others to borrow its files. It holds a folder for each borrower, named
// after that one's root, with a hard link to each file.
const Lent = "lent"

// Link shares a file that never changes, and keeps it even if its first name is removed. Where a hard link cannot reach, the file is lent,
// and the new name is a symlink.
func Link(from, to string) error {
	apart := os.Link(from, to)
	if !errors.Is(apart, syscall.EXDEV) {
		return apart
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
		return apart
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
