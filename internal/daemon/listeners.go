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

// listeners runs the daemon's servers other than the API: previews, metrics, peers and the cluster's RPCs.
type listeners struct {
	ctx     context.Context
	cancel  context.CancelFunc
	serving sync.WaitGroup
	log     *slog.Logger
}

func newListeners(ctx context.Context, log *slog.Logger) *listeners {
	l := &listeners{log: log}
	l.ctx, l.cancel = context.WithCancel(ctx)
	return l
}

// close stops all the servers, and waits until they have stopped.
func (l *listeners) close() {
	l.cancel()
	l.serving.Wait()
}

// open listens on addr, and runs serve in the background. what and flag name the server in logs and errors.
func (l *listeners) open(what, flag, addr string, serve func(context.Context, net.Listener) error) (*net.TCPAddr, error) {
	listener, err := httpserve.Listen(l.ctx, what, flag, addr)
	if err != nil {
		return nil, err
	}
	l.log.Info("serving "+what, "address", listener.Addr().String())
	l.serving.Go(func() {
		if err := serve(l.ctx, listener); err != nil && l.ctx.Err() == nil && !errors.Is(err, net.ErrClosed) {
			l.log.Error("cannot serve "+what, "error", err)
		}
	})
	return listener.Addr().(*net.TCPAddr), nil
}

// web turns an HTTP handler into a serve function for open. If tlsConfig is nil, it serves plain HTTP.
func (l *listeners) web(handler http.Handler, tlsConfig *tls.Config) func(context.Context, net.Listener) error {
	return func(ctx context.Context, listener net.Listener) error {
		if tlsConfig != nil {
			listener = tls.NewListener(listener, tlsConfig)
		}
		return httpserve.Run(ctx, listener, handler, l.log)
	}
}
