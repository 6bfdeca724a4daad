package firecracker

import (
	"errors"
	"syscall"
	"time"

	"mitos.run/mitos/internal/vmm"
)

// AwaitStall stops the VMM before the disk is quite full, since Firecracker hands any write that fails to its guest.
// It uses a signal, because a pause with no snapshot can hang vsock.
func (m *machine) AwaitStall(done <-chan struct{}) bool {
	for first := true; ; first = false {
		// A signal to a process that has ended succeeds. Without this check, a full disk would report a stall again and again.
		select {
		case <-done:
			return false
		case <-m.Exited():
			return false
		default:
		}
		room := m.room()
		if room < 0 {
			return m.Signal(syscall.SIGSTOP) == nil
		} else if first {
			_ = m.ResumeAfterStall() // an earlier daemon may have stopped the VMM
		}
		select {
		case <-time.After(vmm.PollInterval(room)):
		case <-done:
		}
	}
}

func (m *machine) room() int64 { return min(vmm.FreeSpace(m.dir), m.driver.store.FreeSpace()) }

func (m *machine) ResumeAfterStall() error {
	if m.driver.store.FreeSpace() < 0 {
		return errors.New("the disk store has not grown yet")
	}
	return m.Signal(syscall.SIGCONT)
}
