package rpc

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"time"

	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/telemetry/span"
)

// Keepalive pings detect a vanished peer within pingInterval plus pingTimeout, even during a call that has nothing to send.
const pingInterval, pingTimeout = 10 * time.Second, 10 * time.Second

// Dial returns a connection that connects, and reconnects, when calls need it. It calls secure for each handshake, to pick up renewed certificates.
func Dial(address string, secure func() *tls.Config) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(freshCredentials{credentials.NewTLS(nil), secure}), grpc.WithNoProxy(),
		grpc.WithAuthority(secure().ServerName), grpc.WithDefaultCallOptions(grpc.ForceCodec(codec{}), grpc.MaxCallRecvMsgSize(maxFrame)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval, Timeout: pingTimeout, PermitWithoutStream: true}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{BaseDelay: 200 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 2 * time.Second}, MinConnectTimeout: pingTimeout,
		}))
}

// freshCredentials gets new TLS settings for each handshake.
type freshCredentials struct {
	credentials.TransportCredentials
	secure func() *tls.Config
}

func (r freshCredentials) Clone() credentials.TransportCredentials { return r }

func (r freshCredentials) ClientHandshake(ctx context.Context, authority string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return credentials.NewTLS(r.secure()).ClientHandshake(ctx, authority, conn)
}

// Remote addresses one object on a server: the service that was registered, and the target within that service.
type Remote struct {
	Conn            *grpc.ClientConn
	Service, Target string
	// Peer names the server in errors.
	Peer string
}

// Get calls a method that returns a value and an error. arguments are the method's arguments after its context.
func Get[T any](ctx context.Context, r Remote, method string, arguments ...any) (value T, _ error) {
	result, err := r.call(ctx, method, arguments)
	if err == nil && result.Value != nil {
		err = json.Unmarshal(result.Value, &value)
	}
	if err != nil {
		return value, err
	}
	return value, result.failure()
}

// Do calls a method that returns only an error.
func Do(ctx context.Context, r Remote, method string, arguments ...any) error {
	_, err := Get[any](ctx, r, method, arguments...)
	return err
}

// streams are the arguments that do not travel as JSON.
type streams struct {
	in   io.Reader
	out  io.Writer
	emit reflect.Value
}

// In marks the argument that the method reads from. The mark is needed because one value may be both a reader and a writer.
type In struct{ io.Reader }

// Out marks the argument that the method writes to.
type Out struct{ io.Writer }

// splitArguments encodes the JSON arguments, and sets the streams aside.
func splitArguments(arguments []any) (encoded []json.RawMessage, s streams, _ error) {
	for _, argument := range arguments {
		switch stream := argument.(type) {
		case In:
			s.in = stream.Reader
		case Out:
			s.out = stream.Writer
		default:
			if value := reflect.ValueOf(argument); value.Kind() == reflect.Func {
				s.emit = value
				continue
			}
			text, err := json.Marshal(argument)
			if err != nil {
				return nil, s, err
			}
			encoded = append(encoded, text)
		}
	}
	return encoded, s, nil
}

func (r Remote) call(ctx context.Context, method string, arguments []any) (result outcome, err error) {
	ctx, end := span.Begin(ctx, "rpc "+method, trace.WithSpanKind(trace.SpanKindClient))
	defer func() { end(new(cmp.Or(err, result.failure()))) }()
	span.Note(ctx, "node", r.Peer)
	encoded, s, err := splitArguments(arguments)
	if err != nil {
		return result, err
	}
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	stream, err := r.Conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, "/"+r.Service+"/"+method)
	if err != nil {
		return result, r.transportError(ctx, err)
	}
	// Errors of sends are ignored here, because RecvMsg then fails too, and gives the reason.
	out := &sender{stream: stream}
	_ = out.sendJSON(opening, call{service.CallerOf(ctx), r.Target, encoded, span.Parent(ctx)})
	if s.in != nil {
		go func() {
			// CloseSend tells the server that the input is complete, so a failed read aborts the call instead.
			if _, err := io.CopyBuffer(out, struct{ io.Reader }{s.in}, make([]byte, dataSize)); err == nil {
				_ = stream.CloseSend()
			} else if !errors.Is(err, io.EOF) {
				abort(err)
			}
		}()
	}
	for {
		var next frame
		if err := stream.RecvMsg(&next); err != nil {
			return result, r.transportError(ctx, err)
		} else if next.kind == closing {
			err := json.Unmarshal(next.body, &result)
			return result, err
		} else if err := s.handle(ctx, next); err != nil {
			return result, err
		}
	}
}

// handle passes a frame from the server to the caller's progress, writer or callback. It ignores any other frame.
func (s streams) handle(ctx context.Context, f frame) (err error) {
	switch {
	case f.kind == progressLine:
		progress.Printf(ctx, "%s", f.body)
	case f.kind == data && s.out != nil:
		_, err = s.out.Write(f.body)
	case f.kind == event && s.emit.IsValid():
		emitted := reflect.New(s.emit.Type().In(0))
		if err = json.Unmarshal(f.body, emitted.Interface()); err == nil {
			err, _ = s.emit.Call([]reflect.Value{emitted.Elem()})[0].Interface().(error)
		}
	}
	return err
}

// transportError explains a stream that failed: either the caller gave up, or the node is unreachable.
func (r Remote) transportError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return Unreachable(r.Peer, status.Convert(err).Message())
}

// Unreachable is the error for a node that does not answer.
func Unreachable(node, cause string) error {
	return api.NewError(api.CodeUnreachable, fmt.Sprintf("no complete answer from the node %s", node), cause,
		"Try again: sandboxes survive a restart of the node's forkd. If the error persists, check the node and its forkd pod.")
}
