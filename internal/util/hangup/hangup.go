// Package hangup tells a peer that has closed a connection from a peer that has only half-closed it. A reader sees the same EOF from both.
package hangup

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"syscall"
	"time"
)

const pollInterval = time.Second

// Wait reports true once conn can no longer be written to, or false when ctx ends. It sends nothing.
//
// Over TCP, the peer's kernel forgets a closed connection after about a minute, and then answers a keepalive probe with a reset.
// So conn needs keepalive, which package net turns on by default.
func Wait(ctx context.Context, conn net.Conn) bool {
	if encrypted, isTLS := conn.(*tls.Conn); isTLS {
		conn = encrypted.NetConn()
	}
	for {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(pollInterval):
		}
		if isBroken(conn) {
			return true
		}
	}
}

// isBroken makes an empty write, which reports the socket's error. It goes around conn.Write, where an old deadline would fail it.
func isBroken(conn net.Conn) bool {
	socket, isSocket := conn.(syscall.Conn)
	if !isSocket {
		return false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return true
	}
	var failure error
	err = raw.Control(func(fd uintptr) { _, failure = syscall.Write(int(fd), nil) })
	return err != nil || failure != nil && !errors.Is(failure, syscall.EAGAIN)
}
