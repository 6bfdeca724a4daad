// Package httpserve is the HTTP server behind every listener of mitos. It drops callers that stall, bounds the memory of
// request bodies, stops gracefully, and writes errors in the API's shape. The daemon, the gateway and the CLI all use it.
package httpserve

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"syscall"
	"time"

	"mitos.run/mitos/api"
)

// drainTime is how long requests get to finish by themselves at shutdown.
const drainTime = 3 * time.Second

// Listen opens a TCP address. An error names what was to be served there, and the flag that gave the address.
func Listen(ctx context.Context, what, flag, addr string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return nil, ListenError("cannot listen for "+what, err, "Give a free HOST:PORT as "+flag+".")
	}
	return listener, nil
}

// ListenError describes a failure to listen. addressRemedy is its remedy, unless the process has run out of descriptors.
func ListenError(message string, err error, addressRemedy string) error {
	if errors.Is(err, syscall.EMFILE) {
		return api.NewError(api.CodeSetupFailed, message, err.Error(), "Raise the limit on open files, with `ulimit -n` or systemd's LimitNOFILE.")
	}
	return api.NewError(api.CodeSetupFailed, message, err.Error(), addressRemedy)
}

// NewServer returns a server that drops callers that stall. Use Run, unless the server must be stopped in another way.
func NewServer(handler http.Handler, log *slog.Logger) *http.Server {
	return &http.Server{
		Handler:           dropStalled(handler),
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		// dropStalled keeps moving these two deadlines. They stay as set here only for requests that net/http refuses by itself.
		ReadTimeout:  stallTimeout,
		WriteTimeout: stallTimeout,
		// Otherwise "OPTIONS *" would bypass the handler.
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
}

// Run serves until ctx ends. It then waits for every handler to return, so that each has cleaned up after itself.
func Run(ctx context.Context, listener net.Listener, handler http.Handler, log *slog.Logger) error {
	requests, abort := context.WithCancelCause(context.WithoutCancel(ctx))
	defer abort(nil)
	var active sync.RWMutex
	web := NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		active.RLock()
		defer active.RUnlock()
		handler.ServeHTTP(w, r)
	}), log)
	web.BaseContext = func(net.Listener) context.Context { return requests }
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

// Fail replies with an error in the API's shape.
func Fail(w http.ResponseWriter, status int, failure *api.Error) {
	var text bytes.Buffer
	_ = json.NewEncoder(&text).Encode(api.ErrorResponse{Error: failure}) // an error's fields are plain values
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(text.Len()))
	w.WriteHeader(status)
	_, _ = text.WriteTo(w) // the caller may have gone
}
