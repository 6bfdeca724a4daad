package sparse

import (
	"os"

	"golang.org/x/sys/unix"
)

func reflink(dst, src *os.File) bool { return unix.IoctlFileClone(int(dst.Fd()), int(src.Fd())) == nil }

// PunchHole makes a part of a file read as zeros, and frees its blocks.
func PunchHole(file *os.File, extent Extent) error {
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, extent.Offset, extent.Length)
}

// CanReflink reports whether the filesystem of a writable folder copies files in constant time.
func CanReflink(dir string) bool {
	var files [2]int
	for i := range files {
		fd, err := unix.Open(dir, unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
		if err != nil {
			return false
		}
		defer unix.Close(fd)
		files[i] = fd
	}
	return unix.IoctlFileClone(files[0], files[1]) == nil
}
