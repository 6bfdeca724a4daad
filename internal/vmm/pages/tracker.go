package pages

import (
	"errors"
	"io/fs"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm/process"
)

// The userfaultfd interface, from linux/userfaultfd.h.
const (
	uffdFlags = unix.O_CLOEXEC | 1 // UFFD_USER_MODE_ONLY, which needs no privilege

	uffdAPI        = 0xc018aa3f
	uffdRegister   = 0xc020aa00
	uffdVersion    = 0xaa
	uffdAsync      = 1<<15 | 1<<13 // UFFD_FEATURE_WP_ASYNC and WP_UNPOPULATED
	uffdModeWrites = 1 << 1
)

// Tracker tells which private pages were written since its last Reset, so that large changes can be copied
// while the guest runs. The kernel keeps the record, by asynchronous write-protection: no handler runs.
type Tracker struct {
	mapping Mapping
}

// CheckTracking returns nil if this kernel can track writes, as Linux 6.7 and later can.
func CheckTracking() error {
	fd, _, errno := unix.Syscall(unix.SYS_USERFAULTFD, uffdFlags, 0, 0)
	if errno != 0 {
		return os.NewSyscallError("userfaultfd", errno)
	}
	file := os.NewFile(fd, "userfaultfd")
	defer file.Close()
	return enableTracking(file)
}

func enableTracking(userfaults *os.File) error {
	return userfaultIoctl(userfaults, uffdAPI, &[4]uint64{uffdVersion, uffdAsync})
}

func userfaultIoctl(userfaults *os.File, op uintptr, argument *[4]uint64) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, userfaults.Fd(), op, uintptr(unsafe.Pointer(argument))); errno != 0 {
		return os.NewSyscallError("userfaultfd", errno)
	}
	return nil
}

// PrepareTracking makes the tracee open the userfaultfd that Track needs. The process p must be the tracee.
func (t *Tracee) PrepareTracking(p *process.Process) error {
	number, err := t.call(unix.SYS_USERFAULTFD, uffdFlags)
	if err != nil {
		return err
	}
	userfaults, err := p.File(int(number))
	if err == nil {
		defer userfaults.Close()
		err = enableTracking(userfaults)
	}
	if err != nil {
		return errors.Join(err, t.Close(int(number)))
	}
	return nil
}

// IsPrepared reports whether a process has been given what Track needs.
func IsPrepared(p *process.Process) (bool, error) {
	_, err := findUserfaults(p)
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, fs.ErrPermission) {
		return false, nil
	}
	return err == nil, err
}

// Track starts tracking writes to a mapping of a prepared process.
// A range that is remapped later is reported as written, until Track is called again.
func Track(p *process.Process, mapping Mapping) (*Tracker, error) {
	number, err := findUserfaults(p)
	if err != nil {
		return nil, err
	}
	userfaults, err := p.File(number)
	if err != nil {
		return nil, err
	}
	defer userfaults.Close()
	return &Tracker{mapping}, register(userfaults, mapping)
}

func findUserfaults(p *process.Process) (descriptor int, _ error) {
	descriptors, err := os.ReadDir(p.Proc("fd"))
	if err != nil {
		return 0, err
	}
	for _, entry := range descriptors {
		if target, _ := os.Readlink(p.Proc("fd/" + entry.Name())); target == "anon_inode:[userfaultfd]" {
			return strconv.Atoi(entry.Name())
		}
	}
	return 0, errors.ErrUnsupported
}

func register(userfaults *os.File, mapping Mapping) error {
	for _, region := range mapping.Regions {
		if err := userfaultIoctl(userfaults, uffdRegister, &[4]uint64{uint64(region.Address), uint64(region.Length), uffdModeWrites}); err != nil {
			return err
		}
	}
	return nil
}

// Written lists the private pages written since the last Reset, or all private pages if there has been no Reset.
func (t *Tracker) Written() ([]sparse.Extent, error) {
	return t.mapping.scan(pageWritten, 0)
}

// Reset lists the same pages as Written and marks them clean, in one step, so no write is missed.
func (t *Tracker) Reset() ([]sparse.Extent, error) {
	return t.mapping.scan(pageWritten, scanProtectMatching)
}
