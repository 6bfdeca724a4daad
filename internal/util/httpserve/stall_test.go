package httpserve

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/pipenet"
)

// These tests run on synctest's clock, over connections in memory.

// serve runs handle until the test ends, and returns a connection to it. closed reports whether the server has dropped that connection.
func serve(t *testing.T, handle http.HandlerFunc) (conn net.Conn, closed func() bool) {
	listener := pipenet.Listen()
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- Run(ctx, listener, handle, slog.New(slog.DiscardHandler)) }()
	conn = listener.Connect()
	t.Cleanup(func() {
		conn.Close()
		stop()
		assert.NoError(t, <-stopped)
	})
	return conn, func() bool {
		synctest.Wait()
		return listener.Open() == 0
	}
}

func post(length int, headers ...string) string {
	return fmt.Sprintf("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n%s\r\n", length, strings.Join(headers, ""))
}

const get = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"

func send(t *testing.T, conn net.Conn, text string) {
	t.Helper()
	_, err := io.WriteString(conn, text)
	require.NoError(t, err)
}

func receive(t *testing.T, conn net.Conn) (status int, body string) {
	t.Helper()
	reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	defer reply.Body.Close()
	content, err := io.ReadAll(reply.Body)
	require.NoError(t, err)
	return reply.StatusCode, string(content)
}

func refuse(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) }

func refuseWithAnError(w http.ResponseWriter, _ *http.Request) {
	Fail(w, http.StatusBadRequest, api.AsError(api.Invalid("path", "it is not a folder", "Name a folder.")))
}

func ignoreBody(http.ResponseWriter, *http.Request) {}

func countBody(w http.ResponseWriter, r *http.Request) {
	defer r.Body.Close()
	if n, err := io.Copy(io.Discard, r.Body); err != nil {
		Fail(w, http.StatusBadRequest, api.AsError(err))
	} else {
		_, _ = fmt.Fprint(w, n)
	}
}

func flood(w io.Writer) {
	for err := error(nil); err == nil; {
		_, err = w.Write(make([]byte, 1<<10))
	}
}

func with(allow func(context.Context), handle http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		allow(r.Context())
		handle(w, r)
	}
}

func TestACallerThatStopsSendingIsDropped(t *testing.T) {
	// This is what a reverse proxy does when its target replies early.
	leaveAReadBehind := func(w http.ResponseWriter, r *http.Request) {
		AllowIdleInput(r.Context())
		assert.NoError(t, http.NewResponseController(w).EnableFullDuplex())
		go func() { _, _ = io.Copy(io.Discard, r.Body) }()
		time.Sleep(time.Second)
	}
	for name, c := range map[string]struct {
		sent   string
		handle http.HandlerFunc
		within time.Duration
	}{
		"nothing":                          {"", ignoreBody, headerTimeout},
		"half of the headers":              {get[:20], ignoreBody, headerTimeout},
		"no second request":                {get, ignoreBody, idleTimeout},
		"no token":                         {get, refuse, 0},
		"no token, and half a body":        {post(10) + "half", refuse, lingerTime},
		"an error, and half a body":        {post(10) + "half", refuseWithAnError, lingerTime},
		"half a body that is not needed":   {post(10) + "half", ignoreBody, lingerTime},
		"half a body that is read":         {post(10) + "half", countBody, stallTimeout + lingerTime},
		"half a body that is still read":   {post(10) + "half", leaveAReadBehind, time.Second + lingerTime},
		"half a body that may pause":       {post(10) + "half", with(AllowPauses, countBody), pauseTimeout + lingerTime},
		"half a chunk":                     {"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n9\r\nhalf", refuse, lingerTime},
		"no body after 100 Continue":       {post(10, "Expect: 100-continue\r\n"), countBody, stallTimeout + lingerTime},
		"half a body, and a strange wish":  {post(10, "Expect: magic\r\n") + "half", ignoreBody, stallTimeout},
		"half a body for the whole server": {strings.Replace(post(10), "POST /", "OPTIONS *", 1) + "half", ignoreBody, lingerTime},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				conn, closed := serve(t, c.handle)
				go func() { _, _ = io.Copy(io.Discard, conn) }()
				send(t, conn, c.sent)
				time.Sleep(c.within)
				require.True(t, closed())
			})
		})
	}
}

func TestARefusalDoesNotWaitForTheBody(t *testing.T) {
	for want, handle := range map[int]http.HandlerFunc{http.StatusUnauthorized: refuse, http.StatusBadRequest: refuseWithAnError} {
		synctest.Test(t, func(t *testing.T) {
			conn, _ := serve(t, handle)
			began := time.Now()
			send(t, conn, post(10)+"half")
			status, _ := receive(t, conn)
			require.Equal(t, want, status)
			require.Zero(t, time.Since(began))
		})
	}
}

func TestACallerMayGoOnSendingAfterARefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, closed := serve(t, refuseWithAnError)
		send(t, conn, post(4*mebibyte))
		status, _ := receive(t, conn)
		require.Equal(t, http.StatusBadRequest, status)
		for range 4 {
			time.Sleep(time.Second)
			send(t, conn, strings.Repeat("x", mebibyte))
		}
		require.True(t, closed())
	})
}

func TestABodyThatOnlyTricklesIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _ := serve(t, countBody)
		send(t, conn, post(1000))
		for range 2 {
			time.Sleep(stallTimeout/2 - time.Second)
			send(t, conn, "x")
		}
		began := time.Now()
		status, body := receive(t, conn)
		require.Equal(t, http.StatusBadRequest, status)
		require.Contains(t, body, "came too slowly")
		require.Less(t, time.Since(began), 3*time.Second)
	})
}

func TestACallerThatStopsReadingIsDropped(t *testing.T) {
	stream := func(w http.ResponseWriter, _ *http.Request) { flood(w) }
	upgrade := func(w http.ResponseWriter, _ *http.Request) {
		if conn, buffered, err := http.NewResponseController(w).Hijack(); assert.NoError(t, err) {
			defer conn.Close()
			flood(buffered)
		}
	}
	for name, c := range map[string]struct {
		handle http.HandlerFunc
		after  time.Duration
	}{
		"a short reply":           {ignoreBody, stallTimeout},
		"a stream":                {stream, stallTimeout},
		"a stream that may pause": {with(AllowPauses, stream), pauseTimeout},
		"a WebSocket":             {upgrade, pauseTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				conn, closed := serve(t, c.handle)
				send(t, conn, get)
				time.Sleep(c.after - time.Second)
				require.False(t, closed())
				time.Sleep(time.Second)
				require.True(t, closed())
			})
		})
	}
}

func TestAnUploadMayTakeAnyTime(t *testing.T) {
	const pieces = 100
	for name, c := range map[string]struct {
		handle http.HandlerFunc
		piece  int
		gap    time.Duration
	}{
		"on a slow link": {countBody, 30 * minBodyRate, 30 * time.Second},
		"from a pipe":    {with(AllowPauses, countBody), 1, pauseTimeout - time.Second},
		"typed by hand":  {with(AllowIdleInput, countBody), 1, 24 * time.Hour},
		"to a slow handler": {func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(24 * time.Hour)
			countBody(w, r)
		}, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				conn, closed := serve(t, c.handle)
				send(t, conn, post(pieces*c.piece))
				for range pieces {
					time.Sleep(c.gap)
					send(t, conn, strings.Repeat("x", c.piece))
				}
				_, body := receive(t, conn)
				require.Equal(t, fmt.Sprint(pieces*c.piece), body)
				require.False(t, closed(), "the connection serves further requests")
			})
		})
	}
}

func TestAReplyMayBeSilentForAnyTime(t *testing.T) {
	for _, request := range []string{get, post(2) + "{}"} {
		synctest.Test(t, func(t *testing.T) {
			conn, _ := serve(t, func(w http.ResponseWriter, r *http.Request) {
				_, _ = io.Copy(io.Discard, r.Body)
				for range 3 {
					_, _ = r.Body.Read(make([]byte, 1))
					time.Sleep(24 * time.Hour)
					_, _ = fmt.Fprint(w, r.Context().Err(), " ")
					w.(http.Flusher).Flush()
				}
				time.Sleep(24 * time.Hour)
			})
			send(t, conn, request)
			_, body := receive(t, conn)
			require.Equal(t, "<nil> <nil> <nil> ", body)
		})
	}
}

func TestALargeReplyMayBeReadSlowly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 20 * writePiece
		conn, _ := serve(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, size)) })
		send(t, conn, get)
		reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
		require.NoError(t, err)
		defer reply.Body.Close()
		for range 2 * size / writePiece {
			time.Sleep(stallTimeout / 4)
			_, err := io.CopyN(io.Discard, reply.Body, writePiece/2)
			require.NoError(t, err)
		}
	})
}

func TestAWebSocketMayBeIdleForAnyTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _ := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(w).Hijack(); assert.NoError(t, err) {
				defer conn.Close()
				_, _ = io.CopyN(conn, conn, 4)
			}
		})
		send(t, conn, get)
		time.Sleep(24 * time.Hour)
		send(t, conn, "echo")
		echoed, err := io.ReadAll(conn)
		require.NoError(t, err)
		require.Equal(t, "echo", string(echoed))
	})
}
