package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/coder/websocket"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/socket"
)

func (c *Client) withSocket(ctx context.Context, path string, use func(context.Context, *socket.Socket) error) error {
	header := http.Header{}
	c.authorize(header)
	conn, response, err := websocket.Dial(ctx, c.base+path, &websocket.DialOptions{HTTPClient: c.http, HTTPHeader: header})
	if err != nil && response != nil && response.StatusCode >= http.StatusMultipleChoices {
		return c.responseError(ctx, response)
	} else if err != nil {
		return c.connectionError(ctx, err)
	}
	if err = socket.Serve(ctx, conn, use); errors.Is(err, socket.ErrHungUp) {
		return c.connectionError(ctx, err)
	}
	return err
}

// Terminal holds the command, size, input and output for Sandbox.Terminal.
type Terminal struct {
	// Command is a shell line. If it is empty, a shell runs.
	Command, Cwd, User string
	// Process attaches to a command that has a terminal already, and leaves it running afterwards.
	Process string

	Size    api.TerminalSize
	Resizes <-chan api.TerminalSize
	// Keys is read in the background, and may still be blocked in a Read when the command has ended.
	// When Keys reaches its end, Ctrl-D is typed.
	Keys   io.Reader
	Screen io.Writer
}

// Terminal runs a command on a terminal, until the command ends. If ctx ends first, the command is killed.
func (s *Sandbox) Terminal(ctx context.Context, t Terminal) (exit api.Exit, err error) {
	query := url.Values{"command": {t.Command}, "cwd": {t.Cwd}, "user": {t.User}, "process": {t.Process}}
	if t.Size != (api.TerminalSize{}) {
		query["cols"], query["rows"] = []string{strconv.Itoa(t.Size.Cols)}, []string{strconv.Itoa(t.Size.Rows)}
	}
	errExited := errors.New("the command has ended")
	err = s.client.withSocket(ctx, s.path+"/pty?"+query.Encode(), func(ctx context.Context, line *socket.Socket) error {
		// These goroutines ignore write errors, because Listen reports a broken connection.
		go func() {
			// Ctrl-D is repeated, because a shell's line editor misreads a Ctrl-D that was typed before it started.
			// Ctrl-U first erases what the editor made of that key, since Ctrl-D ends a shell only at an empty line.
			const ctrlD, ctrlU = "\x04", "\x15"
			_, err := io.Copy(line, t.Keys)
			for keys := ctrlD; err == nil; keys = ctrlU + ctrlD {
				_, err = line.Write([]byte(keys))
				time.Sleep(time.Second)
			}
		}()
		go func() {
			for {
				select {
				case size := <-t.Resizes:
					_ = line.SendJSON(api.SocketMessage{Type: api.SocketResize, TerminalSize: &size})
				case <-ctx.Done():
					return
				}
			}
		}()
		return socket.Listen(line, func(data []byte) error { _, err := t.Screen.Write(data); return err }, func(event api.Event) error {
			if event.Error != nil {
				return event.Error
			} else if event.Exit != nil {
				exit = *event.Exit
				return errExited
			}
			return nil
		})
	})
	if errors.Is(err, errExited) {
		return exit, nil
	}
	return exit, err
}

// Conn is a connection whose two directions can be closed separately, such as a *net.TCPConn.
type Conn = socket.Conn

// Tunnel joins conn to a TCP port of the sandbox, until both directions have ended or conn's peer has gone. It closes conn.
func (s *Sandbox) Tunnel(ctx context.Context, port int, conn Conn) error {
	defer conn.Close()
	return s.client.withSocket(ctx, fmt.Sprintf("%s/tunnels/%d", s.path, port), func(ctx context.Context, line *socket.Socket) error {
		return line.Splice(ctx, conn)
	})
}

// Preview returns a URL at which a browser can reach a port of the sandbox. Anyone who has the URL can use it.
func (s *Sandbox) Preview(ctx context.Context, port int) (string, error) {
	preview, err := call[api.Preview](ctx, s.client, http.MethodPost, s.path+"/previews", api.PreviewRequest{Port: port})
	return preview.URL, err
}
