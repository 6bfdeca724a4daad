// Package tcptest makes and ends TCP connections on loopback, for tests of what happens when a peer leaves.
package tcptest

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Pair returns the two ends of a new connection, which last until the test ends. A read that would never return fails instead.
func Pair(t *testing.T) (dialled, accepted *net.TCPConn) {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IP{127, 0, 0, 1}})
	require.NoError(t, err)
	defer listener.Close()
	dialled, err = net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
	require.NoError(t, err)
	accepted, err = listener.AcceptTCP()
	require.NoError(t, err)
	for _, conn := range []*net.TCPConn{dialled, accepted} {
		require.NoError(t, conn.SetReadDeadline(time.Now().Add(5*time.Minute)))
		t.Cleanup(func() { conn.Close() })
	}
	return dialled, accepted
}

// Send writes text to a connection.
func Send(t *testing.T, conn net.Conn, text string) {
	t.Helper()
	_, err := io.WriteString(conn, text)
	require.NoError(t, err)
}

// HalfCloseThenReset does at once what a peer sees of a closed connection over a minute: a FIN, and then a reset in answer to a keepalive probe.
func HalfCloseThenReset(t *testing.T, conn *net.TCPConn) {
	t.Helper()
	require.NoError(t, conn.CloseWrite())
	require.NoError(t, conn.SetLinger(0))
	require.NoError(t, conn.Close())
}
