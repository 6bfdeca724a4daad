package socket

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/tcptest"
)

// tunnel joins a client to a server over a WebSocket. ended is closed when the server's end of the tunnel has returned.
func tunnel(t *testing.T) (client, server *net.TCPConn, ended <-chan struct{}) {
	client, near := tcptest.Pair(t)
	far, server := tcptest.Pair(t)
	splice := func(line *websocket.Conn, conn Conn) {
		_ = Serve(t.Context(), line, func(ctx context.Context, s *Socket) error { return s.Splice(ctx, conn) })
	}
	done := make(chan struct{})
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer close(done)
		if line, err := websocket.Accept(w, r, nil); assert.NoError(t, err) {
			splice(line, far)
		}
	}))
	t.Cleanup(web.Close)
	line, _, err := websocket.Dial(t.Context(), web.URL, nil) //nolint:bodyclose // Dial closes the body
	require.NoError(t, err)
	go splice(line, near)
	return client, server, done
}

func TestATunnelEndsWhenItsClientHasClosedButNotWhenItHasHalfClosed(t *testing.T) {
	waiting, answering, _ := tunnel(t)
	require.NoError(t, waiting.CloseWrite())
	_, err := io.ReadAll(answering)
	require.NoError(t, err)

	leaving, _, ended := tunnel(t)
	tcptest.HalfCloseThenReset(t, leaving)
	select {
	case <-ended:
	case <-time.After(time.Minute):
		require.Fail(t, "the tunnel outlived its client")
	}

	tcptest.Send(t, answering, "late")
	require.NoError(t, answering.Close())
	answer, err := io.ReadAll(waiting)
	require.NoError(t, err)
	require.Equal(t, "late", string(answer))
}
