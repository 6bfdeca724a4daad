package server

// This file reads a request's body and query.

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/bounded"
	"mitos.run/mitos/internal/util/httpserve"
	"mitos.run/mitos/internal/util/textfile"
)

// maxBody bounds a JSON request. Larger data goes through the routes for files and standard input.
const maxBody = 32 << 20

// decode reads a JSON body. An empty body leaves every field at its default. An unknown field is an error, and is never ignored.
func (x *exchange) decode(into any) error {
	return x.decodeWith(maxBody, func(body []byte) error { return unmarshalStrictly(body, into) })
}

// decodeWith reads the whole body, if it is within the limit, and passes it to unmarshal.
func (x *exchange) decodeWith(limit int64, unmarshal func([]byte) error) error {
	body, err := x.readBody(httpserve.Body{Reader: x.Body, Length: x.ContentLength, Limit: limit})
	if err != nil {
		return err
	}
	return x.bodies.Decode(body, unmarshal)
}

func unmarshalStrictly(body []byte, into any) (err error) {
	const remedy = "Send a JSON object as GET /v1/openapi.yaml describes."
	if !isPlainUTF8(body) {
		if body, err = textfile.Decode(body); err != nil {
			return api.Invalid("request", err.Error(), remedy)
		}
	}
	if err := bounded.CheckJSON(body, bounded.MaxValues); err != nil {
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

// isPlainUTF8 reports whether a body can be decoded as it is. To convert it from another encoding takes several copies.
func isPlainUTF8(body []byte) bool {
	return utf8.Valid(body) && !bytes.HasPrefix(body, []byte("\ufeff")) && bytes.IndexByte(body, 0) < 0
}

// readBody reads a body into memory, within the server's budget. An org has one share of the budget, whichever key it uses.
// The body counts until the request ends, because its handler keeps what was decoded from it.
func (x *exchange) readBody(body httpserve.Body) (content []byte, err error) {
	x.releaseBody()
	content, x.release, err = x.bodies.Read(x.Context(), cmp.Or(x.entry.Org, api.OrgSeparator+x.entry.Caller), body)
	return content, err
}

func (x *exchange) releaseBody() {
	if x.release != nil {
		x.release()
	}
}

// number reads an optional query parameter that is a whole number of zero or more.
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
