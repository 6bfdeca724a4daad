package e2b

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"io"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// stdinGuest is a test double of a guest with one process. Input for that process waits until proceed is closed.
type stdinGuest struct {
	service.Guest
	proceed chan struct{}

	mu       sync.Mutex
	received []string
}

func (*stdinGuest) Redact(text string) string { return text }

func (*stdinGuest) Processes(context.Context) ([]api.Process, error) {
	return []api.Process{{ID: "p", PID: 7}}, nil
}

func (g *stdinGuest) WriteStdin(_ context.Context, _ string, input io.Reader, _ bool) error {
	content, err := io.ReadAll(input)
	g.mu.Lock()
	g.received = append(g.received, string(content))
	g.mu.Unlock()
	<-g.proceed
	return err
}

// startRPC returns a function that calls a method of the process service.
func startRPC(t *testing.T) (*stdinGuest, func(method string, body []byte, headers ...string) *httptest.ResponseRecorder) {
	guest, n := &stdinGuest{proceed: make(chan struct{})}, newNode(api.Sandbox{Phase: api.PhaseReady})
	n.guest = guest
	web := startServer(t, n)
	token, err := web.token(accessToken, testID, operator)
	require.NoError(t, err)
	return guest, func(method string, body []byte, headers ...string) *httptest.ResponseRecorder {
		return web.post(t.Context(), processService+method, bytes.NewReader(body), append(headers, idHeader, testID, accessTokenHeader, token)...)
	}
}

func zipped(text string) []byte {
	var out bytes.Buffer
	writer, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed)
	_, _ = io.WriteString(writer, text)
	writer.Close()
	return out.Bytes()
}

func prefixed(flags byte, message []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{flags}, uint32(len(message))), message...)
}

const (
	sendHi      = `{"process": {"pid": 7}, "input": {"stdin": "aGk="}}`
	streamStart = `{"start": {"process": {"pid": 7}}}`
	streamHi    = `{"data": {"input": {"stdin": "aGk="}}}`
)

var (
	asUnary        = []string{"Content-Type", "application/json"}
	asZippedUnary  = []string{"Content-Type", "application/json", "Content-Encoding", "gzip"}
	asStream       = []string{"Content-Type", "application/connect+json"}
	asZippedStream = []string{"Content-Type", "application/connect+json", "Connect-Content-Encoding", "gzip"}
)

func TestMessagesArriveInEveryFraming(t *testing.T) {
	start, tooLarge := prefixed(0, []byte(streamStart)), zipped(sendHi+strings.Repeat(" ", maxBody))
	for name, c := range map[string]struct {
		method   string
		body     [][]byte
		headers  []string
		received []string
		code     string
	}{
		"unary":                {"SendInput", [][]byte{[]byte(sendHi)}, asUnary, []string{"hi"}, ""},
		"unary, compressed":    {"SendInput", [][]byte{zipped(sendHi)}, asZippedUnary, []string{"hi"}, ""},
		"unary, not gzip":      {"SendInput", [][]byte{[]byte(sendHi)}, asZippedUnary, nil, "invalid_argument"},
		"unary, too large":     {"SendInput", [][]byte{tooLarge}, asZippedUnary, nil, "resource_exhausted"},
		"a stream":             {"StreamInput", [][]byte{start, prefixed(0, []byte(streamHi)), prefixed(0, []byte(streamHi))}, asStream, []string{"hi", "hi"}, ""},
		"a stream, compressed": {"StreamInput", [][]byte{start, prefixed(flagCompressed, zipped(streamHi)), prefixed(0, []byte(streamHi))}, asZippedStream, []string{"hi", "hi"}, ""},
		"a stream, cut short":  {"StreamInput", [][]byte{start, prefixed(0, []byte(streamHi+" "))[:prefixBytes+len(streamHi)]}, asStream, nil, "invalid_argument"},
		"a stream, too large":  {"StreamInput", [][]byte{start, prefixed(flagCompressed, tooLarge)}, asZippedStream, nil, "resource_exhausted"},
	} {
		t.Run(name, func(t *testing.T) {
			guest, call := startRPC(t)
			close(guest.proceed)
			reply := call(c.method, bytes.Join(c.body, nil), c.headers...).Body.String()
			require.Equal(t, c.received, guest.received, reply)
			if c.code == "" {
				require.NotContains(t, reply, `"code"`)
			} else {
				require.Contains(t, reply, `"code":"`+c.code+`"`)
			}
		})
	}
}

func TestLargeMessagesCountAtTheirRealSize(t *testing.T) {
	body := zipped(sendHi + strings.Repeat(" ", 31<<20))
	synctest.Test(t, func(t *testing.T) {
		guest, call := startRPC(t)
		var calls sync.WaitGroup
		for range 5 {
			calls.Go(func() { call("SendInput", body, asZippedUnary...) })
		}
		synctest.Wait()
		require.Len(t, guest.received, 4, "a fifth does not fit in the caller's share")
		close(guest.proceed)
		calls.Wait()
		require.Len(t, guest.received, 5)
	})
}
