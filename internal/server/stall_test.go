package server

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server/audit"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/util/httpserve"
	"mitos.run/mitos/test/pipenet"
)

// streamingService is a test double of a service whose only guest reads all input, and writes a little output.
type streamingService struct{ service.Service }

func (streamingService) Guest(context.Context, string) (service.Guest, error) {
	return streamingGuest{}, nil
}

type streamingGuest struct{ service.Guest }

func drain(input io.Reader) error {
	_, err := io.Copy(io.Discard, input)
	return err
}

func (streamingGuest) Redact(text string) string { return text }

func (streamingGuest) WriteFile(_ context.Context, _ string, _ api.FileOptions, content io.Reader) error {
	return drain(content)
}

func (streamingGuest) WriteArchive(_ context.Context, _ string, archive io.Reader) error {
	return drain(archive)
}

func (streamingGuest) WriteStdin(_ context.Context, _ string, input io.Reader, _ bool) error {
	return drain(input)
}

func (streamingGuest) ReadFile(_ context.Context, _ string, w io.Writer) error {
	_, err := w.Write(make([]byte, 64<<10))
	return err
}

func (g streamingGuest) ReadArchive(ctx context.Context, path string, w io.Writer) error {
	return g.ReadFile(ctx, path, w)
}

func (streamingGuest) Watch(_ context.Context, _ string, _ bool, emit func(api.Event) error) error {
	return emit(api.Event{Type: api.EventStart})
}

func (g streamingGuest) Run(ctx context.Context, _ api.StreamRequest, emit func(api.Event) error) (api.Exit, error) {
	return api.Exit{}, g.Watch(ctx, "", false, emit)
}

func (g streamingGuest) Follow(ctx context.Context, _ string, _ api.Offsets, emit func(api.Event) error) (api.Exit, error) {
	return api.Exit{}, g.Watch(ctx, "", false, emit)
}

func TestHowLongEachRouteWaitsForItsCaller(t *testing.T) {
	const noBody, halfABody = "\r\n", "Content-Length: 4\r\n\r\n{}"
	const day = 24 * time.Hour
	for route, c := range map[string]struct {
		rest string
		// waits is zero for a route that waits without limit.
		waits time.Duration
	}{
		"POST /exec":              {halfABody, time.Minute},
		"POST /fork":              {halfABody, time.Minute},
		"PUT /files":              {halfABody, time.Hour},
		"PUT /archive":            {halfABody, time.Hour},
		"POST /processes/p/stdin": {halfABody, 0},
		"GET /files":              {noBody, time.Hour},
		"GET /archive":            {noBody, time.Hour},
		"GET /watch":              {noBody, time.Hour},
		"POST /exec/stream":       {noBody, time.Hour},
		"GET /processes/p/output": {noBody, time.Hour},
	} {
		t.Run(route, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				listener := serveOnPipes(t, streamingService{})
				conn := listener.Connect()
				defer conn.Close()
				method, path, _ := strings.Cut(route, " ")
				_, err := io.WriteString(conn, method+" /v1/sandboxes/a"+path+" HTTP/1.1\r\nHost: a\r\n"+c.rest)
				require.NoError(t, err)
				if c.rest == halfABody {
					// The caller stalls only in sending.
					go func() { _ = drain(conn) }()
				}
				time.Sleep(cmp.Or(c.waits, day) - time.Second)
				synctest.Wait()
				require.Equal(t, 1, listener.Open())
				time.Sleep(10 * time.Second)
				synctest.Wait()
				require.Equal(t, c.waits == 0, listener.Open() == 1)
			})
		})
	}
}

// newHandler returns a server that trusts its callers, unless options has a token. It fills in the options that every server needs.
func newHandler(t *testing.T, backend service.Service, options Options) (http.Handler, *keys.Store) {
	var err error
	options.Local, options.Log = true, slog.New(slog.DiscardHandler)
	options.Telemetry, err = telemetry.Open(t.Context(), telemetry.Options{Log: options.Log})
	require.NoError(t, err)
	options.Keys, err = keys.Open(keys.Folder(t.TempDir()), options.Log)
	require.NoError(t, err)
	return New(backend, options), options.Keys
}

// serveOnPipes runs a server until the test ends. It has an audit log, whose counters wrap each body and reply.
func serveOnPipes(t *testing.T, backend service.Service) *pipenet.Listener {
	log, err := audit.Open(filepath.Join(t.TempDir(), "audit"))
	require.NoError(t, err)
	handler, _ := newHandler(t, backend, Options{Audit: log})
	listener, stopped := pipenet.Listen(), make(chan error)
	go func() { stopped <- httpserve.Run(t.Context(), listener, handler, slog.New(slog.DiscardHandler)) }()
	t.Cleanup(func() {
		assert.NoError(t, <-stopped)
		assert.NoError(t, log.Close())
	})
	return listener
}
