package rpc

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/telemetry/span"
)

// NewServer returns a server that accepts any client that the TLS settings accept. Its Stop method waits for running calls to return.
func NewServer(secure *tls.Config) *grpc.Server {
	return grpc.NewServer(grpc.Creds(credentials.NewTLS(secure)), grpc.ForceServerCodec(codec{}), grpc.MaxRecvMsgSize(maxFrame), grpc.WaitForHandlers(true),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: pingTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true}))
}

// Register serves the methods of the interface T under a service name. For each call, find returns the object that the call's target names.
func Register[T any](server *grpc.Server, name string, find func(ctx context.Context, target string) (T, error)) {
	description := &grpc.ServiceDesc{ServiceName: name}
	for method := range reflect.TypeFor[T]().Methods() {
		description.Streams = append(description.Streams, grpc.StreamDesc{
			StreamName: method.Name, ServerStreams: true, ClientStreams: true,
			Handler: func(_ any, stream grpc.ServerStream) error {
				return serve(stream, func(ctx context.Context, target string) (reflect.Value, error) {
					receiver, err := find(ctx, target)
					if err != nil {
						return reflect.Value{}, err
					}
					return reflect.ValueOf(receiver).MethodByName(method.Name), nil
				})
			},
		})
	}
	server.RegisterService(description, nil)
}

// serve handles one call, from its opening frame to its closing frame.
func serve(stream grpc.ServerStream, find func(context.Context, string) (reflect.Value, error)) error {
	var first frame
	var asked call
	if err := stream.RecvMsg(&first); err != nil {
		return err
	} else if err := json.Unmarshal(first.body, &asked); err != nil {
		return errors.New("the call is not valid JSON") // the decoder's error could quote a secret
	}
	out := &sender{stream: stream}
	// A failed send of progress is ignored, because the context is cancelled when the caller is gone.
	ctx := progress.To(service.As(span.Within(stream.Context(), asked.Parent), asked.Caller), func(line string) { _ = out.send(progressLine, []byte(line)) })

	var result outcome
	method, err := find(ctx, asked.Target)
	var arguments []reflect.Value
	if err == nil {
		arguments, err = bind(ctx, method.Type(), asked.Arguments, &receiver{stream: stream}, out)
	}
	if err == nil {
		result.Value, err = invoke(method, arguments)
	}
	if err != nil {
		result.Error = api.AsError(err)
	}
	return out.sendJSON(closing, result)
}

// invoke calls a method, and encodes the value that it returns, if it returns one.
func invoke(method reflect.Value, arguments []reflect.Value) (value json.RawMessage, _ error) {
	returned := method.Call(arguments)
	failure, _ := returned[len(returned)-1].Interface().(error)
	if len(returned) == 1 {
		return nil, failure
	}
	value, encodingErr := json.Marshal(returned[0].Interface())
	return value, cmp.Or(failure, encodingErr)
}

// bind builds a method's arguments from a call. Trailing arguments that an older caller does not send are zero.
func bind(ctx context.Context, signature reflect.Type, given []json.RawMessage, in io.Reader, out *sender) (arguments []reflect.Value, _ error) {
	for parameter := range signature.Ins() {
		argument := reflect.New(parameter).Elem()
		switch {
		case parameter == reflect.TypeFor[context.Context]():
			argument.Set(reflect.ValueOf(ctx))
		case parameter == reflect.TypeFor[io.Reader]():
			argument.Set(reflect.ValueOf(in))
		case parameter == reflect.TypeFor[io.Writer]():
			argument.Set(reflect.ValueOf(out))
		case parameter.Kind() == reflect.Func:
			argument = reflect.MakeFunc(parameter, func(emitted []reflect.Value) []reflect.Value {
				err := out.sendJSON(event, emitted[0].Interface())
				return []reflect.Value{reflect.ValueOf(&err).Elem()}
			})
		case len(given) > 0:
			if json.Unmarshal(given[0], argument.Addr().Interface()) != nil {
				return nil, api.NewError(api.CodeInternal, "the node did not understand the controller", "an argument is not a valid "+parameter.String(),
					"Run the same release on the nodes and the controller.")
			}
			given = given[1:]
		}
		arguments = append(arguments, argument)
	}
	return arguments, nil
}

// receiver is the io.Reader of a caller's data frames. It returns io.EOF only if the caller has sent all of its input.
type receiver struct {
	stream  grpc.ServerStream
	pending frame
}

func (r *receiver) Read(p []byte) (int, error) {
	for len(r.pending.body) == 0 {
		if err := r.stream.RecvMsg(&r.pending); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.pending.body)
	r.pending.body = r.pending.body[n:]
	return n, nil
}
