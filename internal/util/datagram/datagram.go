// Package datagram reads datagrams of any size from a socket, and holds no buffer while it waits.
package datagram

import (
	"errors"
	"os"
	"sync"
	"syscall"
)

type buffer [1 << 16]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// Read waits for one datagram and passes it to use, which must not keep the slice. It obeys the socket's read deadline.
func Read(socket syscall.Conn, use func([]byte)) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var filled *buffer
	var length int
	var failure error
	err = raw.Read(func(fd uintptr) (done bool) {
		b := buffers.Get().(*buffer)
		if length, failure = syscall.Read(int(fd), b[:]); failure != nil {
			buffers.Put(b)
			return !errors.Is(failure, syscall.EAGAIN)
		}
		filled = b
		return true
	})
	if err != nil {
		return err
	} else if failure != nil {
		return os.NewSyscallError("read", failure)
	}
	defer buffers.Put(filled)
	use(filled[:length])
	return nil
}
