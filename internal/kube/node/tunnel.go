package node

// This file has both ends of Node.Tunnel, which carries a TCP connection from the controller to a guest.

import (
	"context"
	"errors"
	"io"
	"net"

	"mitos.run/mitos/internal/util/socket"
)

// TunnelEvent is a step in the life of a tunnel's connection.
type TunnelEvent string

const (
	// Opened means that the node has connected to the guest's port.
	Opened TunnelEvent = "opened"
	// Ended means that the guest has sent everything. It may still be reading.
	Ended TunnelEvent = "ended"
)

// tunnel is the controller's end of a Tunnel.
type tunnel struct {
	io.Reader
	io.Writer
	closeWrite func() error
	end        context.CancelCauseFunc
}

func (t tunnel) CloseWrite() error { return t.closeWrite() }

func (t tunnel) Close() error {
	t.end(net.ErrClosed)
	return nil
}

// Dial implements service.Guest, by a Tunnel through the node.
func (g guest) Dial(ctx context.Context, port int) (socket.Conn, error) {
	ctx, end := context.WithCancelCause(ctx)
	toGuest, written := io.Pipe()
	read, fromGuest := io.Pipe()
	context.AfterFunc(ctx, func() {
		toGuest.CloseWithError(context.Cause(ctx))
		fromGuest.CloseWithError(context.Cause(ctx))
	})
	opened := make(chan struct{})
	go func() {
		end(g.node.Tunnel(ctx, g.remote.Target, port, toGuest, fromGuest, func(event TunnelEvent) error {
			if event == Ended {
				return fromGuest.Close()
			}
			close(opened)
			return nil
		}))
	}()
	select {
	case <-opened:
		return tunnel{read, written, written.Close, end}, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Splice is the node's end of a Tunnel. It returns once both directions have ended, and closes conn.
func Splice(conn socket.Conn, in io.Reader, out io.Writer, emit func(TunnelEvent) error) error {
	defer conn.Close()
	if err := emit(Opened); err != nil {
		return err
	}
	sent := make(chan error, 1)
	go func() {
		_, err := io.Copy(conn, in)
		// The guest must see the end of its input even if the copy failed.
		sent <- errors.Join(err, conn.CloseWrite())
	}()
	if _, err := io.Copy(out, conn); err != nil {
		return err
	}
	return errors.Join(emit(Ended), <-sent)
}
