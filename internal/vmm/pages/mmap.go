package pages

import (
	"errors"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sparse"
)

const (
	readWrite   = unix.PROT_READ | unix.PROT_WRITE
	privateOver = unix.MAP_PRIVATE | unix.MAP_FIXED | unix.MAP_NORESERVE
)

// Open makes the tracee open a file for reading, and returns its descriptor.
func (t *Tracee) Open(path string) (fd int, _ error) {
	// The name goes below the part of the stack that the stopped function may be using.
	const redZone = 128
	name := append([]byte(path), 0)
	address := t.saved.Rsp - redZone - uint64(len(name))
	if _, err := unix.PtracePokeData(t.pid, uintptr(address), name); err != nil {
		return 0, err
	}
	directory := int64(unix.AT_FDCWD)
	opened, err := t.call(unix.SYS_OPENAT, uint64(directory), address, unix.O_RDONLY|unix.O_CLOEXEC)
	return int(opened), err
}

// Close makes the tracee close a descriptor.
func (t *Tracee) Close(fd int) error {
	_, err := t.call(unix.SYS_CLOSE, uint64(fd))
	return err
}

// MapFile lays the tracee's descriptor fd, from fileOffset on, privately over an extent of guest memory.
func (t *Tracee) MapFile(guest Mapping, extent sparse.Extent, fd int, fileOffset int64) error {
	parts, err := guest.locate(extent)
	if err != nil {
		return err
	}
	for _, part := range parts {
		_, err := t.call(unix.SYS_MMAP, uint64(part.Address), uint64(part.Length), readWrite, privateOver, uint64(fd), uint64(fileOffset+part.Offset-extent.Offset))
		if err != nil {
			return err
		}
	}
	return nil
}

// MapZeros lays new anonymous memory over an extent of guest memory.
func (t *Tracee) MapZeros(guest Mapping, extent sparse.Extent) error {
	parts, err := guest.locate(extent)
	if err != nil {
		return err
	}
	for _, part := range parts {
		if _, err := t.call(unix.SYS_MMAP, uint64(part.Address), uint64(part.Length), readWrite, privateOver|unix.MAP_ANONYMOUS, ^uint64(0), 0); err != nil {
			return err
		}
		// A huge page would make one write cost 2 MiB, now and in every fork. A kernel without huge pages refuses the advice.
		if _, err := t.call(unix.SYS_MADVISE, uint64(part.Address), uint64(part.Length), unix.MADV_NOHUGEPAGE); err != nil && !errors.Is(err, unix.EINVAL) {
			return err
		}
	}
	return nil
}
