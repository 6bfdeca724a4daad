package routes

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/client"
)

// goOperations calls every method of the Go client against a server that refuses each request.
// It returns the operations that the server was asked for.
func goOperations(t *testing.T, routes map[string]string) []string {
	var lock sync.Mutex
	var requested []string
	mux := http.NewServeMux()
	for operation, route := range routes {
		mux.HandleFunc(strings.Replace(route, "{rest}", "{rest...}", 1), func(w http.ResponseWriter, _ *http.Request) {
			lock.Lock()
			defer lock.Unlock()
			requested = append(requested, operation)
			w.WriteHeader(http.StatusNotFound)
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		t.Errorf("the Go client requested %s %s, which is not in api/openapi.yaml", r.Method, r.URL.Path)
		w.WriteHeader(http.StatusNotFound)
	})
	server := httptest.NewServer(mux)
	defer server.Close()

	c, err := client.New(t.Context(), client.Options{URL: server.URL, Token: "unused"})
	require.NoError(t, err)
	defer c.Close()
	callMethods(t.Context(), reflect.ValueOf(c), map[reflect.Type]bool{})

	lock.Lock()
	defer lock.Unlock()
	return requested
}

// callMethods calls each method of a handle, and then the methods of the handles that those return, such as *client.Sandbox.
func callMethods(ctx context.Context, handle reflect.Value, visited map[reflect.Type]bool) {
	visited[handle.Type()] = true
	for i := range handle.NumMethod() {
		if handle.Type().Method(i).Name == "Relay" {
			continue // it forwards any request, so it is not the method of one operation
		}
		method := handle.Method(i)
		// A method may choose its route by whether it is given a callback.
		for _, withCallback := range []bool{false, true} {
			var args []reflect.Value
			for j := range method.Type().NumIn() {
				args = append(args, sampleArgument(ctx, method.Type().In(j), withCallback))
			}
			call := method.Call
			if method.Type().IsVariadic() {
				call = method.CallSlice
			}
			for _, result := range call(args) {
				if result.Kind() == reflect.Pointer && !result.IsNil() && !visited[result.Type()] {
					callMethods(ctx, result, visited)
				}
			}
		}
	}
}

// sampleArgument returns a value that is good enough for a method to send its request.
func sampleArgument(ctx context.Context, parameter reflect.Type, withCallback bool) reflect.Value {
	switch parameter {
	case reflect.TypeFor[context.Context]():
		return reflect.ValueOf(ctx)
	case reflect.TypeFor[string]():
		return reflect.ValueOf("sample")
	case reflect.TypeFor[io.Reader](), reflect.TypeFor[io.Writer]():
		return reflect.ValueOf(new(bytes.Buffer))
	case reflect.TypeFor[client.Conn]():
		return reflect.ValueOf(new(net.TCPConn))
	}
	if parameter.Kind() == reflect.Func && withCallback {
		// The server sends no event, so the callback is never called.
		return reflect.MakeFunc(parameter, func([]reflect.Value) []reflect.Value { panic("unexpected callback") })
	}
	return reflect.Zero(parameter)
}
