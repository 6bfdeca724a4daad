package e2b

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

// defaultKeepalive is in seconds.
const defaultKeepalive = 50

// jsonCodec lets plain structs stand for the messages. The SDKs send those as JSON.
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

type none struct{}

func unary[Request, Reply any](a *API, mux *http.ServeMux, method string, handle func(context.Context, *visit, Request) (Reply, error)) {
	mux.Handle(method, connect.NewUnaryHandlerSimple(method, func(ctx context.Context, request *Request) (*Reply, error) {
		result, err := handle(ctx, visitOf(ctx), *request)
		return &result, a.rpcError(ctx, err)
	}, rpcOptions()))
}

// streaming sends the message idle now and then, so that no proxy takes the stream for dead.
func streaming[Request, Reply any](a *API, mux *http.ServeMux, method string, idle Reply, handle func(context.Context, *visit, Request, func(Reply) error) error) {
	mux.Handle(method, connect.NewServerStreamHandlerSimple(method, func(ctx context.Context, request *Request, stream *connect.ServerStream[Reply]) error {
		httpserve.AllowPauses(ctx)
		v := visitOf(ctx)
		seconds, _ := strconv.ParseUint(v.Header.Get("Keepalive-Ping-Interval"), 10, 16)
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
				// Only now, since the first message must be the start.
				keepalive = time.AfterFunc(interval, func() { _ = send(idle) }) // the caller may have gone
			}
			keepalive.Reset(interval)
			return stream.Send(&message)
		}
		err := handle(ctx, v, *request, send)
		sending.Lock()
		defer sending.Unlock()
		if over = true; keepalive != nil {
			keepalive.Stop()
		}
		return a.rpcError(ctx, err)
	}, rpcOptions()))
}

func (a *API) rpcError(ctx context.Context, err error) error {
	if _, worded := errors.AsType[*connect.Error](err); err == nil || worded {
		return err
	} else if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return ctx.Err()
	}
	v := visitOf(ctx)
	failure := v.Failure(a.blame(v, err))
	code := map[api.Code]connect.Code{
		api.CodeInvalidInput: connect.CodeInvalidArgument, api.CodeLaunchFailed: connect.CodeInvalidArgument,
		api.CodeNotFound: connect.CodeNotFound, api.CodeConflict: connect.CodeFailedPrecondition,
		api.CodeUnauthorized: connect.CodeUnauthenticated, api.CodeRateLimited: connect.CodeResourceExhausted,
		codeGone: connect.CodeUnavailable, api.CodeUnreachable: connect.CodeUnavailable, api.CodeGuestUnresponsive: connect.CodeUnavailable,
		codeUnsupported: connect.CodeUnimplemented,
	}[failure.Code]
	return connect.NewError(cmp.Or(code, connect.CodeInternal), errors.New(wording(failure)))
}
