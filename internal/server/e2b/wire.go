package e2b

// This file reads requests and writes errors in E2B's shapes.

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/util/bounded"
)

const (
	maxBody = 32 << 20

	// codeUnsupported is for a feature of E2B that mitos lacks. Callers see it only as the status 501.
	codeUnsupported api.Code = "unsupported"
)

func unsupported(what, remedy string) error {
	return api.NewError(codeUnsupported, "mitos does not support "+what, "", strings.TrimSpace(remedy+" See docs/compatibility.md."))
}

func decode(c server.Call, into any) error {
	return c.Decode(maxBody, func(body []byte) error { return unmarshal(body, into) })
}

// unmarshal decodes JSON into a struct. An unknown field is refused unless its value is null, false or empty.
// So a request for a feature that mitos lacks is never silently ignored.
func unmarshal(text []byte, into any) error {
	if len(bytes.TrimSpace(text)) == 0 {
		return nil
	} else if err := bounded.CheckJSON(text, bounded.MaxValues); err != nil {
		return api.Invalid("request", err.Error(), "Send large data as a file.")
	}
	var fields map[string]any
	for _, target := range []any{&fields, into} {
		if err := json.Unmarshal(text, target); err != nil {
			return api.Invalid("request", fmt.Sprintf("%.300s", strings.TrimPrefix(err.Error(), "json: ")), "Send a JSON object, as E2B's SDKs do.")
		}
	}
	for _, known := range reflect.VisibleFields(reflect.TypeOf(into).Elem()) {
		name, _, _ := strings.Cut(known.Tag.Get("json"), ",")
		delete(fields, name)
	}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if !slices.Contains([]string{"<nil>", "false", "", "[]", "map[]"}, fmt.Sprint(fields[name])) {
			return unsupported(fmt.Sprintf("the field %.80q", name), "Leave it out.")
		}
	}
	return nil
}

// number reads an optional query parameter that is a whole number of zero or more.
func number(c server.Call, name string, otherwise int64) (int64, error) {
	text := c.URL.Query().Get(name)
	if text == "" {
		return otherwise, nil
	}
	value, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return 0, api.Invalid(name, fmt.Sprintf("%.40q is out of range", text), "Give a whole number.")
	}
	return int64(value), nil
}

type errorReply struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

func fail(c server.Call, failure *api.Error) {
	status := server.StatusOf(failure.Code)
	if failure.Code == codeUnsupported {
		status = http.StatusNotImplemented
	} else if seconds, limited := failure.Context["retry_after_seconds"].(int); limited {
		c.Writer().Header().Set("Retry-After", strconv.Itoa(seconds))
	}
	_ = c.Reply(status, errorReply{status, errorText(failure)}) // the caller may have gone
}

// errorText joins an error's message, cause and remedy, since E2B's errors have only one text.
func errorText(failure *api.Error) string {
	text := failure.Message
	if failure.Cause != "" {
		text += ": " + failure.Cause
	}
	if failure.Remediation != "" {
		text += ". " + failure.Remediation
	}
	return text
}
