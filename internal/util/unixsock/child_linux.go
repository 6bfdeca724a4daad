package unixsock

// This file connects to a child process, such as a VMM.

import (
	"context"
	"fmt"
	"net"
	"os"
	"syscall"
)

// DialNoFollow is like Dial, but refuses a symlink. It is for a socket in a folder that an untrusted process can write.
func DialNoFollow(ctx context.Context, path string) (*net.UnixConn, error) {
	const pathOnly = 0x200000 // O_PATH
	node, err := os.OpenFile(path, pathOnly|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	defer node.Close()
	if info, err := node.Stat(); err != nil || info.Mode().Type() != os.ModeSocket {
		return nil, fmt.Errorf("%s is not a socket", path)
	}
	return Dial(ctx, fmt.Sprintf("/proc/self/fd/%d", node.Fd()))
}

// Pair returns a connection, and its other end as a file for a child process.
func Pair() (*net.UnixConn, *os.File, error) {
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	ours, theirs := os.NewFile(uintptr(ends[0]), "ours"), os.NewFile(uintptr(ends[1]), "theirs")
	defer ours.Close()
	conn, err := net.FileConn(ours)
	if err != nil {
		return nil, theirs, err
	}
	return conn.(*net.UnixConn), theirs, nil
}
