package agent

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// maxRelayed is the longest message that OpenSSH's own agent accepts.
const maxRelayed = 256 << 10

// relay is the tool that connects a build step's SSH agent socket to the host, which holds the keys. It runs until it is killed.
func relay(request protocol.Relay, std stdio) error {
	listener, err := listenStaged(request)
	if err != nil {
		return err
	}
	if _, err := os.Stdout.Write([]byte{0}); err != nil {
		return err
	}
	// host is held from a request to its reply, since all connections share the tool's input and output.
	var host sync.Mutex
	ask := func(message []byte) ([]byte, error) {
		host.Lock()
		defer host.Unlock()
		if _, err := os.Stdout.Write(message); err != nil {
			return nil, err
		}
		return readMessage(std.in)
	}
	for {
		fd, _, err := unix.Accept4(listener, unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK)
		if err == nil {
			go relayConnection(os.NewFile(uintptr(fd), "connection"), ask)
		} else if !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ECONNABORTED) {
			return err
		}
	}
}

func listenStaged(request protocol.Relay) (listener int, err error) {
	path := stagedPath(request.Staged)
	for _, step := range []func() error{
		func() error { return resetStaging(request.Staged) },
		func() (err error) {
			listener, err = unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
			return err
		},
		func() error { return unix.Bind(listener, &unix.SockaddrUnix{Name: path}) },
		func() error { return unix.Chown(path, int(request.UID), int(request.GID)) },
		func() error { return unix.Chmod(path, request.Mode) },
		func() error { return unix.Listen(listener, unix.SOMAXCONN) },
	} {
		if err := step(); err != nil {
			return 0, err
		}
	}
	return listener, nil
}

func relayConnection(connection *os.File, ask func([]byte) ([]byte, error)) {
	defer connection.Close()
	for {
		message, err := readMessage(connection)
		if err == nil {
			message, err = ask(message)
		}
		if err == nil {
			_, err = connection.Write(message)
		}
		if err != nil {
			return
		}
	}
}

// readMessage reads one message, with the length that it begins with.
func readMessage(r io.Reader) ([]byte, error) {
	message := make([]byte, 4)
	if _, err := io.ReadFull(r, message); err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(message)
	if length == 0 || length > maxRelayed {
		return nil, unix.EMSGSIZE
	}
	message = append(message, make([]byte, length)...)
	_, err := io.ReadFull(r, message[4:])
	return message, err
}
