package server

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"sync/atomic"
)

// meter counts what passes, also after an upgrade.
type meter struct {
	http.ResponseWriter
	status, in, out atomic.Int64
}

func (m *meter) Unwrap() http.ResponseWriter { return m.ResponseWriter }

func (m *meter) WriteHeader(status int) {
	m.status.Store(int64(status))
	m.ResponseWriter.WriteHeader(status)
}

func (m *meter) Flush() { _ = http.NewResponseController(m.ResponseWriter).Flush() } // the next write fails too

func (m *meter) Write(p []byte) (int, error) {
	m.status.CompareAndSwap(0, http.StatusOK)
	n, err := m.ResponseWriter.Write(p)
	m.out.Add(int64(n))
	return n, err
}

func (m *meter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(m.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	m.status.Store(http.StatusSwitchingProtocols)
	counted := meteredConn{conn, m}
	return counted, bufio.NewReadWriter(buffered.Reader, bufio.NewWriter(counted)), nil
}

type meteredBody struct {
	io.ReadCloser
	count *atomic.Int64
}

func (b meteredBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.count.Add(int64(n))
	return n, err
}

type meteredConn struct {
	net.Conn
	meter *meter
}

func (c meteredConn) Read(p []byte) (int, error) { return meteredBody{c.Conn, &c.meter.in}.Read(p) }

func (c meteredConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.meter.out.Add(int64(n))
	return n, err
}
