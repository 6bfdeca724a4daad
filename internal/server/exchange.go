package server

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/audit"
	"mitos.run/mitos/internal/bounded"
	"mitos.run/mitos/internal/keys"
	"mitos.run/mitos/internal/progress"
	"mitos.run/mitos/internal/textfile"
)

// maxBody bounds a JSON request. Larger data goes through the routes for files and standard input.
const maxBody = 32 << 20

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

	mu sync.Mutex
	// begun is the media type of a reply whose header has gone out.
	begun string
}

// decode reads a JSON body. An empty one means all defaults; a field that is unknown is an error, never ignored.
func (x *exchange) decode(into any) error {
	const remedy = "Send a JSON object as GET /v1/openapi.yaml describes."
	body, err := io.ReadAll(http.MaxBytesReader(x.w, x.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return api.Invalid("request", fmt.Sprintf("its body is over %d MiB", maxBody>>20), "Send large data as a file.")
	} else if err == nil {
		body, err = textfile.Decode(body)
	}
	if err = cmp.Or(err, bounded.CheckJSON(body, bounded.MaxValues)); err != nil {
		return api.Invalid("request", err.Error(), remedy)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil && !errors.Is(err, io.EOF) {
		return api.Invalid("request", fmt.Sprintf("%.300s", strings.TrimPrefix(err.Error(), "json: ")), remedy)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return api.Invalid("request", "something follows the JSON object", remedy)
	}
	return nil
}

// number reads an optional query parameter that is not negative.
func (x *exchange) number(name string, base, bits int) (value uint64, given bool, err error) {
	text := x.URL.Query().Get(name)
	if text == "" {
		return 0, false, nil
	}
	if value, err = strconv.ParseUint(text, base, bits); err != nil {
		return 0, false, api.Invalid(name, fmt.Sprintf("%.40q is out of range", text), fmt.Sprintf("Give a whole number in base %d.", base))
	}
	return value, true, nil
}

// flag reads an optional query parameter that is a boolean.
func (x *exchange) flag(name string) (bool, error) {
	value, err := strconv.ParseBool(x.URL.Query().Get(name))
	if err != nil && x.URL.Query().Has(name) {
		return false, api.Invalid(name, "it is not a boolean", "Give true or false.")
	}
	return value, nil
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

// fail tells the caller, if it is still there.
func (x *exchange) fail(failure *api.Error) {
	switch x.begun {
	case "":
		if seconds, limited := failure.Context["retry_after_seconds"].(int); limited {
			x.w.Header().Set("Retry-After", strconv.Itoa(seconds))
		}
		if failure.Code == api.CodeUnauthorized {
			x.w.Header().Set("WWW-Authenticate", "Bearer")
		}
		_ = x.reply(StatusOf(failure.Code), api.ErrorResponse{Error: failure})
	case api.EventStream:
		_ = x.emit(api.Event{Type: api.EventError, Error: failure})
	default:
		// Dropping the connection is the only way left to say that the body is not whole.
		panic(http.ErrAbortHandler)
	}
}

// StatusOf returns the HTTP status that goes with an error.
func StatusOf(code api.Code) int {
	switch code {
	case api.CodeInvalidInput:
		return http.StatusBadRequest
	case api.CodeUnauthorized:
		return http.StatusUnauthorized
	case api.CodeQuotaExceeded, api.CodeRateLimited:
		return http.StatusTooManyRequests
	case api.CodeForbidden, api.CodeSecretInheritanceDenied:
		return http.StatusForbidden
	case api.CodeNotFound:
		return http.StatusNotFound
	case api.CodeConflict, api.CodeCommitFailed, api.CodeIncompatibleSnapshot, api.CodeSandboxPaused:
		return http.StatusConflict
	case api.CodeSandboxLost:
		return http.StatusGone
	case api.CodeBuildFailed, api.CodeBootFailed, api.CodeLaunchFailed, api.CodeKernelUnavailable:
		return http.StatusUnprocessableEntity
	case api.CodePullFailed, api.CodePushFailed, api.CodePortClosed:
		return http.StatusBadGateway
	case api.CodeNoCapacity, api.CodeSetupFailed, api.CodeUnreachable:
		return http.StatusServiceUnavailable
	case api.CodeGuestUnresponsive:
		return http.StatusGatewayTimeout
	case api.CodeDiskFull:
		return http.StatusInsufficientStorage
	default:
		return http.StatusInternalServerError
	}
}
