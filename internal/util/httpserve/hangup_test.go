package httpserve

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/tcptest"
)

func TestAnUpgradedRequestEndsWhenItsCallerHasClosedButNotWhenItHasHalfClosed(t *testing.T) {
	sawEOF, cancelled := make(chan bool, 2), make(chan string, 2)
	server := httptest.NewUnstartedServer(nil)
	server.Config = NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if !assert.NoError(t, err) {
			return
		}
		defer conn.Close()
		_, _ = io.WriteString(conn, "!")
		_, _ = io.ReadAll(conn)
		sawEOF <- true
		<-r.Context().Done()
		cancelled <- conn.RemoteAddr().String()
	}), slog.New(slog.DiscardHandler))
	server.Start()
	defer server.Close()
	halfClosed := func() *net.TCPConn {
		conn, err := net.DialTCP("tcp", nil, server.Listener.Addr().(*net.TCPAddr))
		require.NoError(t, err)
		t.Cleanup(func() { conn.Close() })
		send(t, conn, get)
		_, err = conn.Read(make([]byte, 1))
		require.NoError(t, err)
		require.NoError(t, conn.CloseWrite())
		<-sawEOF
		return conn
	}

	waiting, leaving := halfClosed(), halfClosed()
	for _, conn := range []*net.TCPConn{leaving, waiting} {
		tcptest.HalfCloseThenReset(t, conn)
		select {
		case caller := <-cancelled:
			require.Equal(t, conn.LocalAddr().String(), caller)
		case <-time.After(time.Minute):
			require.Fail(t, "the request outlived its caller")
		}
	}
}
