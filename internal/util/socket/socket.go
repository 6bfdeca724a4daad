// Package socket is the WebSocket protocol of terminals and tunnels, for both the server and the client. Binary messages are data, and text messages are JSON.
package socket

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"time"

	"github.com/coder/websocket"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/hangup"
)

const (
	maxMessage   = 1 << 20
	pingInterval = 20 * time.Second
)

// ErrHungUp says that the other end has gone.
var ErrHungUp = errors.New("the connection was closed")

// Socket is one end of a WebSocket. Several goroutines may write to it, and one may read it.
type Socket struct {
	conn *websocket.Conn
	// life is the context of reads and writes. It outlasts the context that Serve gives out, since cancelling a read or a write
	// closes the WebSocket, and the final messages would be lost.
	life context.Context
}

// Serve runs use with a context that ends when the other end is found to be gone. Then it closes the socket.
func Serve(ctx context.Context, conn *websocket.Conn, use func(context.Context, *Socket) error) error {
	conn.SetReadLimit(maxMessage)
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	// A write to a peer that no longer reads must not outlast ctx by much.
	defer context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, end) })()
	s := &Socket{conn, life}

	using, hangUp := context.WithCancelCause(ctx)
	defer hangUp(nil)
	go func() { hangUp(s.keepAlive(using)) }()
	defer conn.Close(websocket.StatusNormalClosure, "")
	return use(using, s)
}

// keepAlive sends pings, to notice a peer that has gone while nothing is reading, as when a guest takes no input. A missing pong is not an error.
func (s *Socket) keepAlive(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pingInterval):
		}
		waiting, cancel := context.WithTimeout(s.life, pingInterval)
		err := s.conn.Ping(waiting)
		cancel()
		if err != nil && !errors.Is(err, context.DeadlineExceeded) {
			return ErrHungUp
		}
	}
}

// Write sends data.
func (s *Socket) Write(data []byte) (int, error) {
	if s.conn.Write(s.life, websocket.MessageBinary, data) != nil {
		return 0, ErrHungUp
	}
	return len(data), nil
}

// SendJSON sends a text message.
func (s *Socket) SendJSON(message any) error {
	text, err := json.Marshal(message)
	if err == nil && s.conn.Write(s.life, websocket.MessageText, text) != nil {
		return ErrHungUp
	}
	return err
}

// Listen passes each message to a handler, until a handler fails or the socket closes. It returns the reason why it stopped.
func Listen[Message any](s *Socket, onData func([]byte) error, onMessage func(Message) error) error {
	for {
		kind, content, err := s.conn.Read(s.life)
		var message Message
		switch {
		case err != nil:
			return ErrHungUp
		case kind == websocket.MessageBinary:
			err = onData(content)
		case json.Unmarshal(content, &message) != nil:
			err = api.Invalid("message", "a text message is not the JSON object that was expected", "Send data in binary messages.")
		default:
			err = onMessage(message)
		}
		if err != nil {
			return err
		}
	}
}

// Conn is a connection whose two directions can be closed separately.
type Conn interface {
	io.ReadWriteCloser
	CloseWrite() error
}

// Splice carries bytes both ways until both directions have ended or conn's peer has gone, and closes conn.
func (s *Socket) Splice(ctx context.Context, conn Conn) error {
	defer conn.Close()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	peerGone := make(chan struct{})
	// Each direction reports its end once. Listening goes on after that, so that a hang-up is still noticed.
	ended := make(chan error, 3)
	go func() {
		_, err := io.Copy(s, conn)
		if err == nil {
			err = s.SendJSON(api.SocketMessage{Type: api.SocketEOF})
		}
		ended <- err
		// The other end may never write or close, and then nothing else would notice that conn's peer has closed.
		if network, ok := conn.(net.Conn); ok && hangup.Wait(ctx, network) {
			close(peerGone)
		}
	}()
	go func() {
		open := true
		ended <- Listen(s, func(data []byte) error { _, err := conn.Write(data); return err }, func(event api.Event) error {
			if event.Error != nil {
				return event.Error
			} else if event.Type != api.SocketEOF || !open {
				return api.Invalid("message", "a tunnel takes one eof, and no other text", "Send data in binary messages.")
			}
			open = false
			_ = conn.CloseWrite() // if conn is closed already, the other direction reports that
			ended <- nil
			return nil
		})
	}()
	for range 2 {
		select {
		case err := <-ended:
			if err != nil {
				return err
			}
		case <-peerGone:
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}
