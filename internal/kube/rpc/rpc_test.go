package rpc_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/rpc"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry/progress"
)

// calls is the interface that the tests serve.
type calls interface {
	Greet(ctx context.Context, name string, times int, emit func(string) error) (string, error)
	Echo(ctx context.Context, in io.Reader, out io.Writer) error
	Fail(ctx context.Context) error
	Unencodable(ctx context.Context) ([]time.Time, error)
}

// served implements calls. It sends the result of each Echo to echoed.
type served struct {
	target string
	echoed chan error
}

func (s served) Greet(ctx context.Context, name string, times int, emit func(string) error) (string, error) {
	progress.Printf(ctx, "greeting")
	for range times {
		if err := emit(name); err != nil {
			return "", err
		}
	}
	return service.CallerOf(ctx).Org + " " + s.target, nil
}

func (s served) Echo(_ context.Context, in io.Reader, out io.Writer) error {
	_, err := io.Copy(out, in)
	s.echoed <- err
	return err
}

func (served) Fail(context.Context) error {
	return api.NewError(api.CodeLaunchFailed, "no", "none", "Stop.").With("exit_code", 127)
}

// Unencodable returns a year that JSON's time format cannot hold.
func (served) Unencodable(context.Context) ([]time.Time, error) {
	return []time.Time{time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)}, nil
}

func connect(t *testing.T) (_ rpc.Remote, echoed chan error, stop func()) {
	// This server exists only to supply a certificate.
	certified := httptest.NewTLSServer(nil)
	certified.Close()
	trust := certified.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	trust.ServerName, echoed = "example.com", make(chan error, 1)
	server := rpc.NewServer(&tls.Config{Certificates: certified.TLS.Certificates})
	rpc.Register(server, "test", func(_ context.Context, target string) (calls, error) { return served{target, echoed}, nil })
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	conn, err := rpc.Dial(listener.Addr().String(), func() *tls.Config { return trust })
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return rpc.Remote{Conn: conn, Service: "test", Target: "one", Peer: "node-a"}, echoed, server.Stop
}

func TestACallCarriesItsCallerEventsAndProgress(t *testing.T) {
	remote, _, _ := connect(t)
	var heard []string
	hear := func(text string) { heard = append(heard, text) }
	ctx := progress.To(service.As(t.Context(), service.Caller{Org: "acme"}), hear)
	answer, err := rpc.Get[string](ctx, remote, "Greet", "hi", 2, func(text string) error { hear(text); return nil })
	require.NoError(t, err)
	assert.Equal(t, "acme one", answer)
	assert.Equal(t, []string{"greeting", "hi", "hi"}, heard)
}

func TestArgumentsMayBeAdded(t *testing.T) {
	remote, _, _ := connect(t)
	refuse := func(string) error { return errors.New("no event was expected") }
	assert.NoError(t, rpc.Do(t.Context(), remote, "Greet", "from an older caller", refuse))
	assert.NoError(t, rpc.Do(t.Context(), remote, "Greet", "from a newer one", 0, true, refuse))
}

func TestStreamsArriveWhole(t *testing.T) {
	remote, _, _ := connect(t)
	sent := make([]byte, 5<<20)
	_, _ = rand.Read(sent)
	var got bytes.Buffer
	require.NoError(t, rpc.Do(t.Context(), remote, "Echo", rpc.In{Reader: bytes.NewReader(sent)}, rpc.Out{Writer: &got}))
	assert.True(t, bytes.Equal(sent, got.Bytes()))
}

// firstWrite is closed by the first Write. Its Read waits for that, and then reports the end of input.
type firstWrite chan struct{}

func (w firstWrite) Write(p []byte) (int, error) { close(w); return len(p), nil }

func (w firstWrite) Read([]byte) (int, error) { <-w; return 0, io.EOF }

func TestFailedInputDoesNotLookComplete(t *testing.T) {
	remote, echoed, _ := connect(t)
	broken, begun := errors.New("the disk failed"), make(firstWrite)
	input := io.MultiReader(strings.NewReader("half"), begun, iotest.ErrReader(broken))
	assert.ErrorIs(t, rpc.Do(t.Context(), remote, "Echo", rpc.In{Reader: input}, rpc.Out{Writer: begun}), broken)
	assert.Error(t, <-echoed)
}

func TestAResultThatCannotBeEncodedIsAnError(t *testing.T) {
	remote, _, _ := connect(t)
	_, err := rpc.Get[[]time.Time](t.Context(), remote, "Unencodable")
	assert.True(t, api.HasCode(err, api.CodeInternal), err)
}

func TestErrorsKeepTheirCodes(t *testing.T) {
	remote, _, stop := connect(t)
	assert.Equal(t, served{}.Fail(t.Context()), rpc.Do(t.Context(), remote, "Fail"))
	stop()
	err := rpc.Do(t.Context(), remote, "Fail")
	assert.True(t, api.HasCode(err, api.CodeUnreachable), err)
	assert.ErrorContains(t, err, "node-a")
}
