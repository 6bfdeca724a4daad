package agent

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/vmm/channel"
)

func serveSerial(s *server) error {
	var port *os.File
	if err := await(func() (err error) { port, err = openSerialPort(); return err }); err != nil {
		return fmt.Errorf("open the serial port: %w", err)
	}
	for {
		// Reads from the port return EOF for as long as no host is connected.
		s.serve(port)
		time.Sleep(50 * time.Millisecond)
	}
}

func openSerialPort() (*os.File, error) {
	ports, _ := filepath.Glob("/sys/class/virtio-ports/*")
	for _, port := range ports {
		if name, _ := os.ReadFile(port + "/name"); strings.TrimSpace(string(name)) == channel.SerialPortName {
			return os.OpenFile("/dev/"+filepath.Base(port), os.O_RDWR, 0)
		}
	}
	return nil, fs.ErrNotExist
}

func serveVsock(s *server) error {
	fd, err := unix.Socket(unix.AF_VSOCK, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return fmt.Errorf("open a vsock: %w", err)
	}
	if err := unix.Bind(fd, &unix.SockaddrVM{CID: unix.VMADDR_CID_ANY, Port: channel.VsockPort}); err != nil {
		return fmt.Errorf("bind the vsock: %w", err)
	}
	if err := unix.Listen(fd, 4); err != nil {
		return fmt.Errorf("listen on the vsock: %w", err)
	}
	listener, err := os.NewFile(uintptr(fd), "vsock").SyscallConn()
	if err != nil {
		return err
	}
	return listener.Read(func(uintptr) (done bool) {
		for acceptHost(fd, s) {
		}
		return false
	})
}

// acceptHost serves the next waiting connection, and reports whether there may be another.
func acceptHost(listener int, s *server) bool {
	fd, peer, err := unix.Accept4(listener, unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK)
	if err != nil {
		return err == syscall.EINTR || err == syscall.ECONNABORTED //nolint:errorlint // a bare errno
	}
	conn := os.NewFile(uintptr(fd), "host")
	go func() {
		defer conn.Close()
		// Serve only the host. A process in the guest could otherwise connect through vsock's loopback, and run commands as root.
		if from, ok := peer.(*unix.SockaddrVM); ok && from.CID == unix.VMADDR_CID_HOST {
			s.serve(conn)
		}
	}()
	return true
}
