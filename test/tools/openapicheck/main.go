// Command openapicheck checks HTTP replies against api/openapi.yaml. It first validates the document itself, and prints "ready".
// Then it reads replies as JSON until its input ends. For each reply it prints a JSON string: the mismatch, or "" if there is none.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/legacy"

	"mitos.run/mitos/api"
)

// reply is an HTTP reply, with the method and the URL of its request. test/openapi writes it.
type reply struct {
	Method, URL string
	Status      int
	Header      http.Header
	Body        []byte
}

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	document, err := openapi3.NewLoader().LoadFromData(api.OpenAPI)
	if err != nil {
		return err
	}
	if err := document.Validate(ctx); err != nil {
		return err
	}
	router, err := legacy.NewRouter(document)
	if err != nil {
		return err
	}
	fmt.Println("ready")
	for replies := json.NewDecoder(os.Stdin); ; {
		var next reply
		if err := replies.Decode(&next); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		mismatch := ""
		if err := check(ctx, router, next); err != nil {
			mismatch = err.Error()
		}
		if err := json.NewEncoder(os.Stdout).Encode(mismatch); err != nil {
			return err
		}
	}
}

func check(ctx context.Context, router routers.Router, r reply) error {
	request, err := http.NewRequestWithContext(ctx, r.Method, r.URL, nil)
	if err != nil {
		return err
	}
	route, parameters, err := router.FindRoute(request)
	if err != nil {
		return nil // tests also ask for routes that do not exist, and the document says nothing of those
	}
	streamed := r.Header.Get("Content-Type") == api.EventStream
	err = openapi3filter.ValidateResponse(ctx, &openapi3filter.ResponseValidationInput{
		RequestValidationInput: &openapi3filter.RequestValidationInput{Request: request, PathParams: parameters, Route: route},
		Status:                 r.Status, Header: r.Header, Body: io.NopCloser(bytes.NewReader(r.Body)),
		Options: &openapi3filter.Options{IncludeResponseStatus: true, ExcludeResponseBody: streamed},
	})
	if err != nil || !streamed {
		return err
	}
	for line := range bytes.Lines(r.Body) {
		var event any
		if err := json.Unmarshal(line, &event); err != nil {
			return err
		}
		if err := route.Spec.Components.Schemas["Event"].Value.VisitJSON(event); err != nil {
			return err
		}
	}
	return nil
}
