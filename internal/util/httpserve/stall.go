package httpserve

// This file drops callers that stop sending or stop reading. A request may last for any time: only the time that the server
// spends waiting for the caller is limited.

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/hangup"
)

const (
	// headerTimeout is how long a caller has for a TLS handshake, and then for a request's headers.
	headerTimeout = 30 * time.Second
	// idleTimeout is how long a connection stays open between requests. It is longer than most clients and proxies keep one.
	idleTimeout = 2 * time.Minute
	// stallTimeout is how long the server waits for more of a body, or for the caller to read more of a reply.
	stallTimeout = time.Minute
	// minBodyRate is in bytes a second. A body that falls stallTimeout behind this rate has stalled, even if it still trickles in.
	minBodyRate = 4 << 10
	// pauseTimeout replaces stallTimeout for a stream that may pause. See AllowPauses.
	pauseTimeout = time.Hour
	// lingerTime is how long the rest of an unread body is discarded. To close at once could reset the connection, and lose the reply.
	lingerTime = 5 * time.Second
	// writePiece is how much of a large write must go out within one timeout.
	writePiece = 256 << 10
)

// pace says how long a request's caller may keep the server waiting.
type pace int

const (
	steady pace = iota
	pausing
	interactive
)

// AllowPauses lets the caller of a request send or read nothing for an hour at a time. It is for streams whose other end may be
// a pipe or a pager. Call it only once the caller is authorized.
func AllowPauses(ctx context.Context) { setPace(ctx, pausing) }

// AllowIdleInput is like AllowPauses, but waits for the body without limit. It is for input that a person may be typing.
func AllowIdleInput(ctx context.Context) { setPace(ctx, interactive) }

// setPace returns the request's previous pace. It does nothing for a request that did not come through NewServer.
func setPace(ctx context.Context, next pace) (previous pace) {
	if g, found := ctx.Value(guardKey{}).(*guard); found {
		g.mu.Lock()
		defer g.mu.Unlock()
		previous, g.pace = g.pace, next
	}
	return previous
}

type guardKey struct{}

// guard wraps one request's body and reply, and moves the connection's deadlines before each read and write.
type guard struct {
	http.ResponseWriter
	control *http.ResponseController
	body    io.Reader
	// watchForHangUp begins to watch a hijacked connection, and cancels the request once the caller has gone.
	watchForHangUp func(net.Conn)
	// reading is held during a read of the body.
	reading sync.Mutex
	// bodyDiscarded means that discardBody has already waited for the rest of the body.
	bodyDiscarded bool

	mu   sync.Mutex
	pace pace
	// credit is how much longer a steady body may keep the server waiting.
	credit time.Duration
	// bodyEnded means that net/http now watches the connection for a hang-up. A read deadline would look like one, so none may be set.
	bodyEnded bool
	// replyBegun is set once the status is chosen. bodyAbandoned says that the body had not ended by then.
	replyBegun, bodyAbandoned bool
	hijacked, finished        bool
}

func dropStalled(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		g := &guard{ResponseWriter: w, control: http.NewResponseController(w), body: r.Body, credit: stallTimeout, bodyEnded: r.Body == http.NoBody}
		defer g.finish()
		ctx, cancel := context.WithCancel(context.WithValue(r.Context(), guardKey{}, g))
		defer cancel()
		g.watchForHangUp = func(conn net.Conn) {
			go func() {
				hangup.Wait(ctx, conn)
				cancel()
			}()
		}
		r = r.WithContext(ctx)
		if !g.bodyEnded {
			// net/http closes the real body. A close by the handler would read the rest of it, with no deadline of ours.
			r.Body = io.NopCloser(guardedBody{g})
		}
		next.ServeHTTP(g, r)
		// HTTP/2 can refuse the rest of a body without resetting the connection.
		if r.ProtoMajor == 1 {
			g.discardBody()
		}
	})
}

type guardedBody struct{ guard *guard }

func (b guardedBody) Read(p []byte) (int, error) {
	g := b.guard
	g.reading.Lock()
	defer g.reading.Unlock()
	if err := g.beforeRead(); err != nil {
		return 0, err
	}
	began := time.Now()
	n, err := g.body.Read(p)

	g.mu.Lock()
	defer g.mu.Unlock()
	g.bodyEnded = errors.Is(err, io.EOF)
	if g.pace == steady {
		g.credit = min(g.credit-time.Since(began)+time.Duration(n)*time.Second/minBodyRate, stallTimeout)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = api.Invalid("request", "its body stopped arriving, or came too slowly", "Send the request again, with its whole body.")
	}
	return n, err
}

func (g *guard) beforeRead() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.bodyEnded {
		return io.EOF
	} else if g.finished {
		return http.ErrBodyReadAfterClose
	}
	if !g.replyBegun {
		// The first read may write "100 Continue".
		_ = g.control.SetWriteDeadline(time.Now().Add(stallTimeout)) // on a closed connection, the read fails too
	}
	switch g.pace {
	case steady:
		return g.control.SetReadDeadline(time.Now().Add(g.credit))
	case pausing:
		return g.control.SetReadDeadline(time.Now().Add(pauseTimeout))
	default:
		return g.control.SetReadDeadline(time.Time{})
	}
}

// beforeWrite moves the write deadline. At the start of the reply, it also decides whether the connection may be used again.
func (g *guard) beforeWrite(status int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.hijacked {
		return
	}
	if !g.replyBegun && status >= http.StatusOK {
		g.replyBegun, g.bodyAbandoned = true, !g.bodyEnded
		// To keep the connection, net/http would wait for the rest of the body before it sent the reply.
		if g.bodyAbandoned || status == http.StatusUnauthorized {
			g.Header().Set("Connection", "close")
		}
	}
	timeout := pauseTimeout
	if g.pace == steady {
		timeout = stallTimeout
	}
	_ = g.control.SetWriteDeadline(time.Now().Add(timeout)) // on a closed connection, the write fails too
}

func (g *guard) Unwrap() http.ResponseWriter { return g.ResponseWriter }

func (g *guard) WriteHeader(status int) {
	g.beforeWrite(status)
	g.ResponseWriter.WriteHeader(status)
}

func (g *guard) Write(p []byte) (written int, err error) {
	for {
		g.beforeWrite(http.StatusOK)
		n, err := g.ResponseWriter.Write(p[written:min(written+writePiece, len(p))])
		written += n
		if err != nil || written == len(p) {
			return written, err
		}
	}
}

func (g *guard) FlushError() error {
	g.beforeWrite(http.StatusOK)
	return g.control.Flush()
}

func (g *guard) Flush() { _ = g.FlushError() } // the next write fails too

// Hijack hands over the connection for a WebSocket. A WebSocket may be idle for any time, but what is written to it must be read.
func (g *guard) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := g.control.Hijack()
	if err != nil {
		return nil, nil, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.hijacked = true
	upgraded := upgradedConn{conn, sync.OnceFunc(func() { g.watchForHangUp(conn) })}
	return upgraded, bufio.NewReadWriter(buffered.Reader, bufio.NewWriter(upgraded)), nil
}

// discardBody is for a handler that replied before the request's body had ended. It flushes the reply, and then discards the rest of the body
// for up to lingerTime. net/http alone discards only 256 KiB and then resets the connection, so a caller that is still sending could miss the reply.
// A reply with no Content-Length is left to net/http, because the caller could not see the end of that reply until the discarding was over.
func (g *guard) discardBody() {
	g.mu.Lock()
	needed := g.bodyAbandoned && !g.bodyEnded && g.Header().Get("Content-Length") != ""
	g.finished = true
	g.mu.Unlock()
	if !needed || g.FlushError() != nil {
		return
	}
	_ = g.control.SetReadDeadline(time.Now().Add(lingerTime)) // on a closed connection, the read fails too
	g.reading.Lock()
	defer g.reading.Unlock()
	_, _ = io.Copy(io.Discard, g.body) // the connection closes in any case
	g.bodyDiscarded = true
}

// finish sets the deadlines for what net/http does after the handler: it flushes the reply, and discards the rest of the body.
func (g *guard) finish() {
	g.beforeWrite(http.StatusOK)
	g.mu.Lock()
	g.finished = true
	abandoned := g.bodyAbandoned && !g.bodyDiscarded
	g.mu.Unlock()
	if !abandoned {
		return
	}
	// A goroutine of the handler may still be in a read. If net/http had to interrupt that read, it would clear the deadline.
	_ = g.control.SetReadDeadline(time.Now())
	g.reading.Lock()
	defer g.reading.Unlock()
	_ = g.control.SetReadDeadline(time.Now().Add(lingerTime))
}

type upgradedConn struct {
	net.Conn
	onEOF func()
}

// Read calls onEOF, because a reverse proxy then waits for its backend, which may never write or close.
func (c upgradedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if errors.Is(err, io.EOF) {
		c.onEOF()
	}
	return n, err
}

func (c upgradedConn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(pauseTimeout)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// CloseWrite lets a reverse proxy pass on the end of one direction.
func (c upgradedConn) CloseWrite() error {
	if conn, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return errors.ErrUnsupported
}
