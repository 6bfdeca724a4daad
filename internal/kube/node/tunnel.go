package node

import (
	"context"
	"errors"
	"io"
	"net"

	"mitos.run/mitos/internal/util/socket"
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
		sent <- errors.Join(err, conn.CloseWrite())
	}()
	if _, err := io.Copy(out, conn); err != nil {
		return err
	}
	return errors.Join(emit(Ended), <-sent)
}
