package server

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/bounded"
	"mitos.run/mitos/internal/util/textfile"
)

// maxBody bounds a JSON request. Larger data goes through the routes for files and standard input.
const maxBody = 32 << 20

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
