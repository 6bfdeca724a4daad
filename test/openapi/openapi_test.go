package openapi

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"mitos.run/mitos/api"
)

func TestTheDocumentIsValidAndCatchesWrongReplies(t *testing.T) {
	checker := Start(t)
	check := func(route, contentType, body string) error {
		method, path, _ := strings.Cut(route, " ")
		response := &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Content-Type": {contentType}}}
		return checker.Check(httptest.NewRequest(method, "http://127.0.0.1:8080"+path, nil), response, []byte(body))
	}
	const list, stream = "GET /v1/sandboxes", "POST /v1/sandboxes/sb-1/exec/stream"
	assert.NoError(t, check(list, "application/json", `{"sandboxes": []}`))
	assert.ErrorContains(t, check(list, "application/json", `{"sandboxes": 1}`), "array")
	assert.NoError(t, check(stream, api.EventStream, `{"type": "stdout", "data": "aGkK"}`+"\n"))
	assert.ErrorContains(t, check(stream, api.EventStream, `{"type": "unheard-of"}`+"\n"), "allowed values")
}
