// Package pipenet is a listener whose connections are in memory. Unlike sockets, they let a server run on testing/synctest's clock.
package pipenet

import (
	"net"
	"sync"
	"sync/atomic"
)

// Listener implements net.Listener. Its connections have no buffer, so a write waits until the other end reads.
type Listener struct {
	accepted chan net.Conn
	closed   chan struct{}
	closing  sync.Once
	open     atomic.Int64
}

// Listen returns a new Listener.
func Listen() *Listener { return &Listener{accepted: make(chan net.Conn), closed: make(chan struct{})} }

// Connect waits until the server accepts a new connection, and returns the client's end.
func (l *Listener) Connect() net.Conn {
	client, server := net.Pipe()
	l.open.Add(1)
	l.accepted <- counted{server, sync.OnceFunc(func() { l.open.Add(-1) })}
	return client
}

// Open returns the number of connections that the server has not closed.
func (l *Listener) Open() int { return int(l.open.Load()) }

// Accept implements net.Listener.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.accepted:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close implements net.Listener.
func (l *Listener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

// Addr implements net.Listener.
func (*Listener) Addr() net.Addr { return &net.UnixAddr{Name: "pipenet"} }

// counted is the server's end of a connection. Closing it lowers the Listener's count of open connections.
type counted struct {
	net.Conn
	uncount func()
}

func (c counted) Close() error {
	c.uncount()
	return c.Conn.Close()
}
