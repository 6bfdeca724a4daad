package agent

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/util/netif"
)

// incoming keeps the data that was read from a stream until the host asks for a later offset, so that the host can repeat a read.
type incoming struct {
	// next waits for more data, until the read deadline of the handle's file.
	next func() ([]byte, error)

	mu sync.Mutex
	stream
}

func (t *fileTable) receive(request protocol.Read, _ []byte) (reply protocol.Received, _ []byte, _ error) {
	h, err := t.get(request.Handle)
	if err != nil || h.incoming == nil {
		return reply, nil, syscall.EBADF
	}
	in := h.incoming
	in.mu.Lock()
	defer in.mu.Unlock()
	in.dropBefore(request.Offset)
	if len(in.data) == 0 && !in.complete {
		if err = h.SetReadDeadline(time.Now().Add(protocol.MaxWait)); err == nil {
			in.data, err = in.next()
		}
		in.complete = errors.Is(err, io.EOF)
		if err != nil && !in.complete && !errors.Is(err, os.ErrDeadlineExceeded) {
			return reply, nil, err
		}
	}
	length := min(len(in.data), protocol.MaxData)
	return protocol.Received{Ended: in.complete && length == len(in.data)}, in.data[:length], nil
}

func (t *fileTable) send(request protocol.Send, data []byte) (reply protocol.InputReply, _ []byte, _ error) {
	h, err := t.get(request.Handle)
	if err != nil {
		return reply, nil, err
	}
	if reply.Written, err = writeSome(h.File, data); err == nil && request.Close && reply.Written == len(data) {
		err = control(h.File, func(fd int) error { return unix.Shutdown(fd, unix.SHUT_WR) })
	}
	return reply, nil, err
}

// writeSome writes as much of data as the file accepts within MaxWait.
func writeSome(file *os.File, data []byte) (written int, err error) {
	if len(data) == 0 {
		return 0, nil
	}
	if err = file.SetWriteDeadline(time.Now().Add(protocol.MaxWait)); err == nil {
		written, err = file.Write(data)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	return written, err
}

// control calls use with a file's descriptor. It avoids File.Fd, which would disable the file's deadlines.
func control(file *os.File, use func(fd int) error) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	err = raw.Control(func(fd uintptr) { failure = use(int(fd)) })
	return errors.Join(err, failure)
}

// dial tries each address that a server in the guest may have chosen to listen on.
func (t *fileTable) dial(request protocol.Dial) error {
	var first error
	for _, address := range []unix.Sockaddr{
		&unix.SockaddrInet4{Port: request.Port, Addr: [4]byte{127, 0, 0, 1}},
		&unix.SockaddrInet6{Port: request.Port, Addr: netip.IPv6Loopback().As16()},
		&unix.SockaddrInet4{Port: request.Port, Addr: netip.MustParseAddr(netif.GuestIP).As4()},
	} {
		socket, err := connect(address)
		if err == nil {
			buffer := make([]byte, pipeCapacity)
			t.put(request.Handle, &handle{File: socket, incoming: &incoming{next: func() ([]byte, error) {
				n, err := socket.Read(buffer)
				// Return a copy, since an earlier reply may still be being written.
				return append([]byte(nil), buffer[:n]...), err
			}}})
			return nil
		} else if first == nil {
			first = err
		}
	}
	return fmt.Errorf("port %d: %w", request.Port, first)
}

func connect(address unix.Sockaddr) (*os.File, error) {
	family := unix.AF_INET
	if _, isIPv6 := address.(*unix.SockaddrInet6); isIPv6 {
		family = unix.AF_INET6
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	timeout := unix.NsecToTimeval(int64(protocol.MaxWait))
	// Neither can fail on a new socket.
	_ = unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &timeout)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Connect(fd, address)
	}
	if err == nil {
		err = unix.SetNonblock(fd, true)
	}
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), "socket"), nil
}
