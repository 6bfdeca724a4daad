package e2b

// This file has the route that runs a cell of code, for E2B's code interpreter SDKs.

import (
	"encoding/json"
	"net/http"
	"slices"
	"time"
	"unicode/utf8"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/httpserve"
)

// cellTimeout is only a safety net. The SDKs enforce their own timeout, by hanging up.
const cellTimeout = 24 * time.Hour

func execute(call *sandboxCall) error {
	var request struct {
		Code      string            `json:"code"`
		ContextID string            `json:"context_id"`
		Language  string            `json:"language"`
		EnvVars   map[string]string `json:"env_vars"`
	}
	if err := decode(call.Call, &request); err != nil {
		return err
	}
	target, err := defaultContext(request.Language)
	if request.ContextID != "" {
		target, err = call.findContext(request.ContextID)
	}
	if err != nil {
		return err
	}
	httpserve.AllowPauses(call.Context())
	// The header goes out at once, because the SDKs have a shorter timeout for it than for the cell.
	call.Writer().Header().Set("Content-Type", api.EventStream)
	out := &execution{w: call.Writer(), partial: map[api.EventType][]byte{}}
	_ = http.NewResponseController(out.w).Flush() // the next write fails too
	result, err := call.guest.RunCode(call.Context(), api.CodeRequest{
		Code: request.Code, CodeContext: target.native(), Env: request.EnvVars, Cwd: target.Cwd, TimeoutMS: cellTimeout.Milliseconds(),
	}, out.take)
	if api.HasCode(err, api.CodeKernelUnavailable) || api.HasCode(err, api.CodeInvalidInput) {
		failure := call.Failure(err)
		result.Error = &api.CodeError{Name: string(failure.Code), Value: errorText(failure)}
	} else if err != nil {
		call.Abort(err) // after a dropped connection, the SDKs check whether the sandbox still runs
	}
	out.finish(result.Error)
	return nil
}

// execution writes a cell's events in the SDKs' format, which is one JSON object on each line.
type execution struct {
	w http.ResponseWriter
	// partial holds, for each stream, the first bytes of a character whose other bytes have not arrived.
	partial map[api.EventType][]byte
	// forms collects the representations of one displayed value, by media type.
	forms map[string]string
}

func (e *execution) send(kind string, line map[string]any) error {
	line["type"] = kind
	if err := json.NewEncoder(e.w).Encode(line); err != nil {
		return err
	}
	return http.NewResponseController(e.w).Flush()
}

// take passes on one event of the cell: output, or one representation of a displayed value.
func (e *execution) take(event api.Event) error {
	shown := event.Display
	if shown == nil {
		text := slices.Concat(e.partial[event.Type], event.Data)
		whole := wholeCharacters(text)
		e.partial[event.Type] = text[whole:]
		return e.print(event.Type, text[:whole])
	} else if e.forms == nil {
		e.forms = map[string]string{}
	}
	e.forms[shown.Mime] = shown.Data
	if shown.More {
		return nil
	}
	result := richResult(e.forms)
	result["is_main_result"], e.forms = shown.Main, nil
	return e.send("result", result)
}

func (e *execution) print(stream api.EventType, text []byte) error {
	if len(text) == 0 {
		return nil
	}
	return e.send(string(stream), map[string]any{"text": string(text), "timestamp": time.Now().UnixNano()})
}

// finish sends the remaining output, the cell's error if it has one, and the end. It ignores write errors, since the caller may have gone.
func (e *execution) finish(failure *api.CodeError) {
	for stream, text := range e.partial {
		_ = e.print(stream, text)
	}
	if failure != nil {
		_ = e.send("error", map[string]any{"name": failure.Name, "value": failure.Value, "traceback": failure.Traceback})
	}
	_ = e.send("end_of_execution", map[string]any{})
}

// wholeCharacters returns the length of text, not counting an incomplete character at its end.
func wholeCharacters(text []byte) int {
	for i := len(text) - 1; i >= max(len(text)-utf8.UTFMax, 0); i-- {
		if utf8.RuneStart(text[i]) && !utf8.FullRune(text[i:]) {
			return i
		}
	}
	return len(text)
}
