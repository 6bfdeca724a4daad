package server

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server/audit"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/util/httpserve"
)

// exchange is one request and the state of its reply. Every handler of /v1 takes one, and replies through its methods.
type exchange struct {
	*http.Request
	w http.ResponseWriter
	// key is the API key that the request acts as. It is nil for the operator.
	key *keys.Key
	// bySandbox says that the request came with a sandbox's own token.
	bySandbox bool
	// entry gathers the request's line of the audit log. redact removes a sandbox's secrets from that line.
	entry  audit.Entry
	redact func(string) string
	// bodies is the server's budget. release is set while this request's body counts against that budget.
	bodies  *httpserve.Budget
	release func()

	mu sync.Mutex
	// begun is the media type of the reply, once its header has been written.
	begun string
}

// withProgress returns a context whose progress lines are streamed to the caller, if the caller accepts events.
// If no progress is reported, the reply is plain JSON.
func (x *exchange) withProgress() context.Context {
	if !strings.Contains(x.Header.Get("Accept"), api.EventStream) {
		return x.Context()
	}
	// The error can be ignored, because the context ends when the caller has gone.
	return progress.To(x.Context(), func(line string) { _ = x.emit(api.Event{Type: api.EventProgress, Message: line}) })
}

func (x *exchange) begin(status int, mediaType string) {
	if x.begun == "" {
		x.begun = mediaType
		x.w.Header().Set("Content-Type", mediaType)
		x.w.WriteHeader(status)
	}
}

// emit sends one event, and turns the reply into a stream of events if it has not begun. It is safe for concurrent use.
func (x *exchange) emit(event api.Event) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.begin(http.StatusOK, api.EventStream)
	if err := json.NewEncoder(x.w).Encode(event); err != nil {
		return err
	}
	return x.flush()
}

func (x *exchange) flush() error { return http.NewResponseController(x.w).Flush() }

// reply answers with JSON. In a stream of events, the body goes out as the last event.
func (x *exchange) reply(status int, body any) error {
	if x.begun == api.EventStream {
		result, err := json.Marshal(body)
		if err != nil {
			return err
		}
		return x.emit(api.Event{Type: api.EventResult, Result: result})
	}
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(body); err != nil {
		return err
	}
	// Content-Length lets the caller read a whole error reply while httpserve is still discarding the request's unread body.
	x.w.Header().Set("Content-Length", strconv.Itoa(text.Len()))
	x.begin(status, "application/json")
	_, err := text.WriteTo(x.w)
	return err
}

// answer returns a function that takes a call's results. That function replies with the value, or returns the error.
func answer[T any](x *exchange, status int) func(T, error) error {
	return func(body T, err error) error {
		if err != nil {
			return err
		}
		return x.reply(status, body)
	}
}

// done replies with no content if err is nil, and otherwise returns err.
func (x *exchange) done(err error) error {
	if err == nil {
		x.w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// raw returns a writer for a body that is not JSON. The header goes out with the first write, so an error before that gets a normal reply.
func (x *exchange) raw(mediaType string) io.Writer { return rawBody{x, mediaType} }

type rawBody struct {
	x         *exchange
	mediaType string
}

func (b rawBody) Write(p []byte) (int, error) {
	b.x.begin(http.StatusOK, b.mediaType)
	return b.x.w.Write(p)
}
