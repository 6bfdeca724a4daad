package e2b

import (
	"encoding/json"
	"net/http"
	"slices"
	"time"
	"unicode/utf8"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/httpserve"
)

// cellTimeout is a last resort. The SDKs end a cell by hanging up.
const cellTimeout = 24 * time.Hour

func execute(v *visit) error {
	var request struct {
		Code      string            `json:"code"`
		ContextID string            `json:"context_id"`
		Language  string            `json:"language"`
		EnvVars   map[string]string `json:"env_vars"`
	}
	if err := decode(v.Call, &request); err != nil {
		return err
	}
	target, err := defaultContext(request.Language)
	if request.ContextID != "" {
		target, err = v.findContext(request.ContextID)
	}
	if err != nil {
		return err
	}
	httpserve.AllowPauses(v.Context())
	// The SDKs wait for the header for less long than for the cell.
	v.Writer().Header().Set("Content-Type", api.EventStream)
	out := &execution{w: v.Writer(), partial: map[api.EventType][]byte{}}
	_ = http.NewResponseController(out.w).Flush() // the next write fails too
	result, err := v.guest.RunCode(v.Context(), api.CodeRequest{
		Code: request.Code, CodeContext: target.native(), Env: request.EnvVars, Cwd: target.Cwd, TimeoutMS: cellTimeout.Milliseconds(),
	}, out.take)
	if api.HasCode(err, api.CodeKernelUnavailable) || api.HasCode(err, api.CodeInvalidInput) {
		failure := v.Failure(err)
		result.Error = &api.CodeError{Name: string(failure.Code), Value: wording(failure)}
	} else if err != nil {
		v.Abort(err) // the SDKs then ask whether the sandbox runs
	}
	out.finish(result.Error)
	return nil
}

// execution tells a cell's events as the SDKs read them, one a line.
type execution struct {
	w http.ResponseWriter
	// partial is the start of a character, for each stream.
	partial map[api.EventType][]byte
	forms   map[string]string
}

func (e *execution) send(kind string, line map[string]any) error {
	line["type"] = kind
	if err := json.NewEncoder(e.w).Encode(line); err != nil {
		return err
	}
	return http.NewResponseController(e.w).Flush()
}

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
	if e.forms[shown.Mime] = shown.Data; shown.More {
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

// finish ignores a caller that has gone.
func (e *execution) finish(failure *api.CodeError) {
	for stream, text := range e.partial {
		_ = e.print(stream, text)
	}
	if failure != nil {
		_ = e.send("error", map[string]any{"name": failure.Name, "value": failure.Value, "traceback": failure.Traceback})
	}
	_ = e.send("end_of_execution", map[string]any{})
}

// wholeCharacters returns the length of text without a last character that is cut short.
func wholeCharacters(text []byte) int {
	for i := len(text) - 1; i >= max(len(text)-utf8.UTFMax, 0); i-- {
		if utf8.RuneStart(text[i]) && !utf8.FullRune(text[i:]) {
			return i
		}
	}
	return len(text)
}
