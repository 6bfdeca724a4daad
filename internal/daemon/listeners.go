package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"

	"mitos.run/mitos/internal/util/httpserve"
)

// listeners serves all that is not the API.
type listeners struct {
	life    context.Context
	end     context.CancelFunc
	serving sync.WaitGroup
	log     *slog.Logger
}

func newListeners(ctx context.Context, log *slog.Logger) *listeners {
	l := &listeners{log: log}
	l.life, l.end = context.WithCancel(ctx)
	return l
}

// close ends them all, and waits for that.
func (l *listeners) close() {
	l.end()
	l.serving.Wait()
}

// open listens at the address of a flag, and has serve run in the background.
func (l *listeners) open(what, flag, addr string, serve func(context.Context, net.Listener) error) (*net.TCPAddr, error) {
	listener, err := httpserve.Listen(l.life, what, flag, addr)
	if err != nil {
		return nil, err
	}
	l.log.Info("serving "+what, "address", listener.Addr().String())
	l.serving.Go(func() {
		if err := serve(l.life, listener); err != nil && l.life.Err() == nil && !errors.Is(err, net.ErrClosed) {
			l.log.Error("cannot serve "+what, "error", err)
		}
	})
	return listener.Addr().(*net.TCPAddr), nil
}

// web is what open takes for a handler. Without TLS settings it serves in the clear.
func (l *listeners) web(handler http.Handler, secure *tls.Config) func(context.Context, net.Listener) error {
	return func(ctx context.Context, listener net.Listener) error {
		if secure != nil {
			listener = tls.NewListener(listener, secure)
		}
		return httpserve.Run(ctx, listener, handler, l.log)
	}
}
