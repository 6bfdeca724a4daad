// Package httpserve runs an HTTP server that stops gracefully, and answers with errors as the API does.
package httpserve

import (
	"context"
	"encoding/json"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"mitos.run/mitos/api"
)

// drainTime is how long requests get to finish by themselves at shutdown.
const drainTime = 3 * time.Second

// Listen opens the TCP address that a flag gave, to serve what.
func Listen(ctx context.Context, what, flag, addr string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return nil, api.NewError(api.CodeSetupFailed, "cannot listen for "+what, err.Error(), "Give a free HOST:PORT as "+flag+".")
	}
	return listener, nil
}

// Run serves until ctx ends. It returns only when every handler has, so that each has cleaned up after itself.
func Run(ctx context.Context, listener net.Listener, handler http.Handler, log *slog.Logger) error {
	requests, abort := context.WithCancelCause(context.WithoutCancel(ctx))
	defer abort(nil)
	var active sync.RWMutex
	web := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			active.RLock()
			defer active.RUnlock()
			handler.ServeHTTP(w, r)
		}),
		BaseContext:       func(net.Listener) context.Context { return requests },
		ReadHeaderTimeout: 30 * time.Second,
		IdleTimeout:       5 * time.Minute,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- web.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	stopping := time.AfterFunc(drainTime, func() {
		abort(api.NewError(api.CodeUnreachable, "the request was cut short", "the server is stopping", "Try again once it is back."))
	})
	defer stopping.Stop()
	draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*drainTime)
	defer cancel()
	if web.Shutdown(draining) != nil {
		_ = web.Close() // some caller has stopped reading
	}
	active.Lock()
	defer active.Unlock()
	return nil
}

// Fail answers with an error of the API.
func Fail(w http.ResponseWriter, status int, failure *api.Error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(api.ErrorResponse{Error: failure}) // the caller may have gone
}
