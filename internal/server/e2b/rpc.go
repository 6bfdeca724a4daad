package e2b

// This file adapts handlers to Connect, the RPC protocol that the SDKs speak to envd.

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"sync"
	"time"

	"connectrpc.com/connect"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/bounded"
	"mitos.run/mitos/internal/util/httpserve"
)

// defaultKeepalive is how many seconds a stream may be silent before it gets a keepalive message.
const defaultKeepalive = 50

// jsonCodec decodes messages into plain structs, so no generated protobuf code is needed. The SDKs send their messages as JSON.
type jsonCodec string

func (c jsonCodec) Name() string { return string(c) }

func (jsonCodec) Marshal(message any) ([]byte, error) { return json.Marshal(message) }

func (c jsonCodec) Unmarshal(text []byte, message any) error {
	if c == "proto" {
		return errors.New("mitos does not support binary messages; send JSON")
	} else if err := bounded.CheckJSON(text, bounded.MaxValues); err != nil {
		return err
	}
	return json.Unmarshal(text, message)
}

func rpcOptions() connect.HandlerOption {
	return connect.WithHandlerOptions(connect.WithReadMaxBytes(maxBody), connect.WithCompressMinBytes(maxBody),
		connect.WithCodec(jsonCodec("json")), connect.WithCodec(jsonCodec("json; charset=utf-8")), connect.WithCodec(jsonCodec("proto")))
}

// none is an empty message.
type none struct{}

// unary registers an RPC that has one request and one reply.
func unary[Request, Reply any](a *API, mux *http.ServeMux, method string, handle func(context.Context, *sandboxCall, Request) (Reply, error)) {
	mux.Handle(method, connect.NewUnaryHandlerSimple(method, func(ctx context.Context, request *Request) (*Reply, error) {
		result, err := handle(ctx, sandboxCallOf(ctx), *request)
		return &result, a.rpcError(ctx, err)
	}, rpcOptions()))
}

// streaming registers an RPC that has a stream of replies. It sends the message idle during silences, so that no proxy drops the stream.
func streaming[Request, Reply any](a *API, mux *http.ServeMux, method string, idle Reply, handle func(context.Context, *sandboxCall, Request, func(Reply) error) error) {
	mux.Handle(method, connect.NewServerStreamHandlerSimple(method, func(ctx context.Context, request *Request, stream *connect.ServerStream[Reply]) error {
		httpserve.AllowPauses(ctx)
		call := sandboxCallOf(ctx)
		seconds, _ := strconv.ParseUint(call.Header.Get("Keepalive-Ping-Interval"), 10, 16)
		interval := time.Duration(cmp.Or(seconds, defaultKeepalive)) * time.Second
		var sending sync.Mutex
		var keepalive *time.Timer
		var over bool
		var send func(Reply) error
		send = func(message Reply) error {
			sending.Lock()
			defer sending.Unlock()
			if over {
				return nil
			} else if keepalive == nil {
				// The timer starts at the first send, because the SDKs need the first message to be the start event.
				keepalive = time.AfterFunc(interval, func() { _ = send(idle) }) // the caller may have gone
			}
			keepalive.Reset(interval)
			return stream.Send(&message)
		}
		err := handle(ctx, call, *request, send)
		sending.Lock()
		defer sending.Unlock()
		over = true
		if keepalive != nil {
			keepalive.Stop()
		}
		return a.rpcError(ctx, err)
	}, rpcOptions()))
}

// rpcError turns an error into one of Connect's, with the code that the SDKs expect.
func (a *API) rpcError(ctx context.Context, err error) error {
	if _, worded := errors.AsType[*connect.Error](err); err == nil || worded {
		return err
	} else if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return ctx.Err()
	}
	call := sandboxCallOf(ctx)
	failure := call.Failure(a.classify(call, err))
	code := map[api.Code]connect.Code{
		api.CodeInvalidInput: connect.CodeInvalidArgument, api.CodeLaunchFailed: connect.CodeInvalidArgument,
		api.CodeNotFound: connect.CodeNotFound, api.CodeConflict: connect.CodeFailedPrecondition,
		api.CodeUnauthorized: connect.CodeUnauthenticated, api.CodeRateLimited: connect.CodeResourceExhausted,
		codeGone: connect.CodeUnavailable, api.CodeUnreachable: connect.CodeUnavailable, api.CodeGuestUnresponsive: connect.CodeUnavailable,
		codeUnsupported: connect.CodeUnimplemented,
	}[failure.Code]
	return connect.NewError(cmp.Or(code, connect.CodeInternal), errors.New(errorText(failure)))
}
