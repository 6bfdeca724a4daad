package e2b

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
)

const testID = "sb-test"

var errCrashed = errors.New("the daemon has crashed")

// node is a test double of a service that has one sandbox. It can crash before or after any change.
type node struct {
	service.Service
	guest service.Guest

	mu      sync.Mutex
	sandbox api.Sandbox
	// rebooted says that a resume has discarded the memory.
	rebooted bool
	// terminated says that the sandbox was asked to end.
	terminated bool
	// untilCrash counts down before and after each change. Once it is zero, every call fails.
	untilCrash int
	// refusal is the error of every pause, resume and fork.
	refusal error
}

func newNode(sandbox api.Sandbox) *node {
	sandbox.ID = testID
	return &node{sandbox: sandbox, untilCrash: math.MaxInt}
}

// restart reports whether the node had crashed.
func (n *node) restart() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	crashed := n.untilCrash <= 0
	n.untilCrash = math.MaxInt
	return crashed
}

func (n *node) crashAfter(steps int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.untilCrash = steps
}

func (n *node) change(edit func(*api.Sandbox) error) (api.Sandbox, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.untilCrash--
	if n.untilCrash <= 0 {
		return api.Sandbox{}, errCrashed
	}
	next := n.sandbox
	next.Metadata = api.Metadata{}
	maps.Copy(next.Metadata, n.sandbox.Metadata)
	if err := edit(&next); err != nil {
		return api.Sandbox{}, err
	}
	n.sandbox = next
	n.untilCrash--
	if n.untilCrash <= 0 {
		return api.Sandbox{}, errCrashed
	}
	return next, nil
}

func (n *node) Get(context.Context, string) (api.Sandbox, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.untilCrash <= 0 {
		return api.Sandbox{}, errCrashed
	}
	return n.sandbox, nil
}

func (n *node) List(ctx context.Context) ([]api.Sandbox, error) {
	s, err := n.Get(ctx, testID)
	return []api.Sandbox{s}, err
}

func (n *node) Guest(context.Context, string) (service.Guest, error) { return n.guest, nil }

func (n *node) SetTTL(_ context.Context, _ string, seconds int64) (api.Sandbox, error) {
	return n.change(func(s *api.Sandbox) error {
		s.ExpiresAt = time.Time{}
		if seconds > 0 {
			s.ExpiresAt = time.Now().Add(time.Duration(seconds) * time.Second)
		}
		return nil
	})
}

func (n *node) SetMetadata(_ context.Context, _ string, request api.MetadataRequest) (api.Sandbox, error) {
	return n.change(func(s *api.Sandbox) error {
		for key, value := range request.Metadata {
			delete(s.Metadata, key)
			if value != nil {
				s.Metadata[key] = *value
			}
		}
		return s.Metadata.Check()
	})
}

func (n *node) Pause(context.Context, string) (api.Sandbox, error) {
	return n.change(func(s *api.Sandbox) error {
		s.Phase = api.PhasePaused
		return n.refusal
	})
}

func (n *node) Resume(_ context.Context, _ string, request api.ResumeRequest) (api.Sandbox, error) {
	return n.change(func(s *api.Sandbox) error {
		s.Phase, n.rebooted = api.PhaseReady, request.DiscardMemory
		return n.refusal
	})
}

func (n *node) Terminate(context.Context, string, api.TerminateRequest) (api.Commit, error) {
	_, err := n.change(func(*api.Sandbox) error {
		n.terminated = true
		return nil
	})
	return api.Commit{}, err
}

func (n *node) Fork(context.Context, string, api.ForkRequest) (api.ForkResult, error) {
	return api.ForkResult{}, n.refusal
}

// testServer is the whole server, with this dialect and without a token.
type testServer struct {
	*API
	handler http.Handler
}

func startServer(t *testing.T, n *node) testServer {
	log := slog.New(slog.DiscardHandler)
	observed, err := telemetry.Open(t.Context(), telemetry.Options{Log: log})
	require.NoError(t, err)
	known, err := keys.Open(keys.Folder(t.TempDir()), log)
	require.NoError(t, err)
	dialect := New()
	t.Cleanup(dialect.Close)
	return testServer{dialect, server.New(n, server.Options{Local: true, Keys: known, Telemetry: observed, Log: log}, dialect.Dialect)}
}

// post takes headers as names and values in turn.
func (s testServer) post(ctx context.Context, path string, body io.Reader, headers ...string) *httptest.ResponseRecorder {
	request, reply := httptest.NewRequestWithContext(ctx, http.MethodPost, path, body), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	s.handler.ServeHTTP(reply, request)
	return reply
}

// control calls a route of the sandbox in the control plane, and returns the status.
func (s testServer) control(t *testing.T, route, body string) int {
	return s.post(t.Context(), "/sandboxes/"+testID+route, strings.NewReader(body)).Code
}
