package server

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"sync/atomic"
)

// countingWriter records a reply's status and counts a request's bytes in both directions, for the audit log.
// It goes on counting after an upgrade to a WebSocket.
type countingWriter struct {
	http.ResponseWriter
	status, in, out atomic.Int64
}

func (w *countingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *countingWriter) WriteHeader(status int) {
	w.status.Store(int64(status))
	w.ResponseWriter.WriteHeader(status)
}

func (w *countingWriter) Flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() } // the next write fails too

func (w *countingWriter) Write(p []byte) (int, error) {
	w.status.CompareAndSwap(0, http.StatusOK)
	n, err := w.ResponseWriter.Write(p)
	w.out.Add(int64(n))
	return n, err
}

func (w *countingWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	w.status.Store(http.StatusSwitchingProtocols)
	counted := countingConn{conn, w}
	return counted, bufio.NewReadWriter(buffered.Reader, bufio.NewWriter(counted)), nil
}

type countingBody struct {
	io.ReadCloser
	count *atomic.Int64
}

func (b countingBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.count.Add(int64(n))
	return n, err
}

type countingConn struct {
	net.Conn
	counts *countingWriter
}

func (c countingConn) Read(p []byte) (int, error) { return countingBody{c.Conn, &c.counts.in}.Read(p) }

func (c countingConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.counts.out.Add(int64(n))
	return n, err
}
