package process

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// killTimeout bounds the wait for a killed process, which cannot end while it waits for a stuck disk.
const killTimeout = time.Minute

// Handle refers to a process by a pidfd, so a signal can never reach another process with the same PID.
type Handle struct {
	PID int

	dir   string
	pidfd *os.File
}

func openHandle(dir string, pid int) (*Handle, error) {
	fd, err := unix.PidfdOpen(pid, unix.PIDFD_NONBLOCK)
	if err != nil {
		return nil, os.NewSyscallError("pidfd_open", err)
	}
	return &Handle{PID: pid, dir: dir, pidfd: os.NewFile(uintptr(fd), "pidfd")}, nil
}

// Close releases the handle, and leaves the process running.
func (h *Handle) Close() { h.pidfd.Close() }

// control calls use with the pidfd. It fails if the handle is closed.
func (h *Handle) control(use func(pidfd int)) error {
	raw, err := h.pidfd.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(func(fd uintptr) { use(int(fd)) })
}

// Signal sends a signal to the process. It is no error if the process has just ended, but it is an error if the handle is closed.
func (h *Handle) Signal(signal syscall.Signal) error {
	var refused error
	err := h.control(func(pidfd int) { refused = unix.PidfdSendSignal(pidfd, signal, nil, 0) })
	if errors.Is(refused, unix.ESRCH) {
		return nil
	}
	return cmp.Or(err, os.NewSyscallError("pidfd_send_signal", refused))
}

// kill returns nil only once the process has ended.
func (h *Handle) kill() error {
	if err := h.Signal(syscall.SIGKILL); err != nil {
		return fmt.Errorf("kill the VMM with PID %d: %w", h.PID, err)
	}
	var exited bool
	if err := h.control(func(pidfd int) { exited = reap(uintptr(pidfd), killTimeout) }); err != nil || exited {
		return err
	}
	return fmt.Errorf("the VMM with PID %d has not ended %s after it was killed", h.PID, killTimeout)
}

func (h *Handle) reapIfExited() (exited bool) {
	_ = h.control(func(pidfd int) { exited = reap(uintptr(pidfd), 0) }) // a closed handle proves nothing
	return exited
}

// reap reports whether a process ends within the timeout, and collects its zombie if so.
func reap(pidfd uintptr, timeout time.Duration) bool {
	exited, _ := poll(pidfd, unix.POLLIN, timeout) // a failed poll proves nothing
	if exited {
		// This fails for an adopted process, which its new parent reaps.
		_ = unix.Waitid(unix.P_PIDFD, int(pidfd), new(unix.Siginfo), unix.WEXITED, nil)
	}
	return exited
}
