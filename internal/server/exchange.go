package server

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server/audit"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/util/httpserve"
)

// exchange is one request, and the state of its reply.
type exchange struct {
	*http.Request
	w http.ResponseWriter
	// key is nil for the operator.
	key *keys.Key
	// bySandbox says that it came with a sandbox's own token.
	bySandbox bool
	// entry gathers what the audit log is told, and redact takes a sandbox's secrets out of that.
	entry  audit.Entry
	redact func(string) string
	// bodies is the server's budget. release is set while this request's body counts against that budget.
	bodies  *httpserve.Budget
	release func()

	mu sync.Mutex
	// begun is the media type of a reply whose header has gone out.
	begun string
}

// withProgress streams progress to a caller that accepts events. The reply stays plain if there is none to tell.
func (x *exchange) withProgress() context.Context {
	if !strings.Contains(x.Header.Get("Accept"), api.EventStream) {
		return x.Context()
	}
	// A caller that has gone cancels the context.
	return progress.To(x.Context(), func(line string) { _ = x.emit(api.Event{Type: api.EventProgress, Message: line}) })
}

func (x *exchange) begin(status int, mediaType string) {
	if x.begun == "" {
		x.begun = mediaType
		x.w.Header().Set("Content-Type", mediaType)
		x.w.WriteHeader(status)
	}
}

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

func (x *exchange) reply(status int, body any) error {
	if x.begun == api.EventStream {
		result, err := json.Marshal(body)
		return errors.Join(err, x.emit(api.Event{Type: api.EventResult, Result: result}))
	}
	x.begin(status, "application/json")
	encoder := json.NewEncoder(x.w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(body)
}

// answer replies with the result of a call, unless that failed.
func answer[T any](x *exchange, status int) func(T, error) error {
	return func(body T, err error) error {
		if err != nil {
			return err
		}
		return x.reply(status, body)
	}
}

// done replies with no content, unless the call failed.
func (x *exchange) done(err error) error {
	if err == nil {
		x.w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// raw returns a writer of the body. The header goes out with the first write, so an earlier error can still be told.
func (x *exchange) raw(mediaType string) io.Writer { return rawBody{x, mediaType} }

type rawBody struct {
	x         *exchange
	mediaType string
}

func (b rawBody) Write(p []byte) (int, error) {
	b.x.begin(http.StatusOK, b.mediaType)
	return b.x.w.Write(p)
}
