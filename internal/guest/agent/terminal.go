package agent

import (
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// endOfInput is Ctrl-D. It is sent instead of closing standard input, which a terminal cannot do separately.
const endOfInput = "\x04"

// connectTerminal connects all three of a command's standard streams to a new terminal.
func (c *child) connectTerminal(size protocol.Size, user account) (theirs []uintptr, _ error) {
	c.terminal = true
	master, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a terminal: %w", err)
	}
	c.outputs[0] = os.NewFile(uintptr(master), "terminal")
	// Input needs its own descriptor, because it is closed before the last output has been read.
	input, err := unix.FcntlInt(uintptr(master), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	c.stdin = os.NewFile(uintptr(input), "terminal")
	if err := unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0); err != nil {
		return nil, err
	}
	if err := setSize(master, size); err != nil {
		return nil, err
	}
	if err := enableUTF8(master); err != nil {
		return nil, err
	}
	slave, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(master), unix.TIOCGPTPEER, unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC)
	if errno != 0 {
		return nil, errno
	}
	return []uintptr{slave, slave, slave}, unix.Fchown(int(slave), int(user.Uid), -1)
}

func setSize(master int, size protocol.Size) error {
	return unix.IoctlSetWinsize(master, unix.TIOCSWINSZ, &unix.Winsize{Row: size.Rows, Col: size.Cols})
}

// enableUTF8 makes backspace erase a whole UTF-8 character, not just its last byte.
func enableUTF8(master int) error {
	settings, err := unix.IoctlGetTermios(master, unix.TCGETS)
	if err != nil {
		return err
	}
	settings.Iflag |= unix.IUTF8
	return unix.IoctlSetTermios(master, unix.TCSETS, settings)
}

func (t *processTable) resize(request protocol.Resize) error {
	return t.with(request.ID, func(p *process) error {
		if !p.terminal {
			return fmt.Errorf("it has no terminal: %w", syscall.ENOTTY)
		} else if p.group == nil {
			return nil
		}
		return control(p.stdin, func(master int) error { return setSize(master, request.Size) })
	})
}
