package node

import (
	"context"
	"encoding/json"
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// At a release, record its wire for later releases to be tested against. Never change a file that is recorded already.
//
//	go test ./internal/kube/node -run TestEveryStub -record testdata/RELEASE.wire
var recordTo = flag.String("record", "", "write each method's frames to this `file`")

func TestEveryStubCallsItsOwnMethod(t *testing.T) {
	scripted, names := startScriptedNode(t), jsonParameterNames(t)
	client := NewClient(scripted.conn, "scripted")
	ctx := service.As(t.Context(), sample(reflect.TypeFor[service.Caller](), "").Interface().(service.Caller))
	var recording strings.Builder
	for _, served := range []struct {
		name    string
		methods reflect.Type
		stubs   any
	}{{nodeService, reflect.TypeFor[Node](), client}, {guestService, reflect.TypeFor[service.GuestCalls](), client.Guest("id", false)}} {
		for method := range served.methods.Methods() {
			wireName := "/" + served.name + "/" + method.Name
			call := callWithSamples(ctx, t, scripted, reflect.ValueOf(served.stubs).MethodByName(method.Name), names[wireName])
			require.Equal(t, wireName, call.method)
			recording.WriteString(call.String())
		}
	}
	if *recordTo != "" {
		require.NoError(t, os.WriteFile(*recordTo, []byte(strings.TrimSuffix(recording.String(), "\n")), 0o644))
	}
}

// callWithSamples calls a stub with sample arguments, and has the node reply with a sample of all that the method can send.
func callWithSamples(ctx context.Context, t *testing.T, n *scriptedNode, stub reflect.Value, names []string) exchange {
	frame := func(kind string, body any) string {
		text, err := json.Marshal(body)
		require.NoError(t, err)
		return kind + string(text)
	}
	var arguments []reflect.Value
	reply, hasInput := []string{"pa line of progress"}, false
	for parameter := range stub.Type().Ins() {
		var argument reflect.Value
		switch {
		case parameter == reflect.TypeFor[context.Context]():
			argument = reflect.ValueOf(ctx)
		case parameter == reflect.TypeFor[io.Reader]():
			argument, hasInput = reflect.ValueOf(strings.NewReader("some input")), true
		case parameter == reflect.TypeFor[io.Writer]():
			argument, reply = reflect.ValueOf(io.Discard), append(reply, "dsome output")
		case parameter.Kind() == reflect.Func:
			argument = reflect.MakeFunc(parameter, func([]reflect.Value) []reflect.Value { return []reflect.Value{reflect.Zero(parameter.Out(0))} })
			reply = append(reply, frame("e", sample(parameter.In(0), "event").Interface()))
		default:
			argument, names = sample(parameter, names[0]), names[1:]
		}
		arguments = append(arguments, argument)
	}
	// A method that returns no value fails instead, so that errors are recorded too.
	field, result := "value", stub.Type().Out(0)
	if stub.Type().NumOut() == 1 {
		field, result = "error", reflect.TypeFor[*api.Error]()
	}
	want := sample(result, field).Interface()
	n.expect(append(reply, frame("c", map[string]any{field: want})), hasInput)
	require.Equal(t, frame("", want), frame("", stub.Call(arguments)[0].Interface()))
	return n.lastCall()
}

// sample returns a value in which nothing is zero, so that its JSON omits no field. Each string holds its own name.
func sample(t reflect.Type, name string) reflect.Value {
	switch t {
	case reflect.TypeFor[time.Time]():
		return reflect.ValueOf(time.Unix(1e9, 0).UTC())
	case reflect.TypeFor[json.RawMessage]():
		return reflect.ValueOf(json.RawMessage(`{"raw":1}`))
	}
	value := reflect.New(t).Elem()
	switch t.Kind() {
	case reflect.String:
		value.SetString(name)
	case reflect.Bool:
		value.SetBool(true)
	case reflect.Pointer:
		value.Set(reflect.New(t.Elem()))
		value.Elem().Set(sample(t.Elem(), name))
	case reflect.Slice:
		value.Set(reflect.Append(value, sample(t.Elem(), name)))
	case reflect.Map:
		value.Set(reflect.MakeMap(t))
		value.SetMapIndex(sample(t.Key(), "key"), sample(t.Elem(), name))
	case reflect.Struct:
		for field := range t.Fields() {
			if field.IsExported() {
				value.FieldByIndex(field.Index).Set(sample(field.Type, field.Name))
			}
		}
	default:
		value.Set(reflect.ValueOf(1).Convert(t))
	}
	return value
}

// jsonParameterNames returns, by gRPC method, the names of the stubs' parameters that travel as JSON. Only the source has those names.
func jsonParameterNames(t *testing.T) map[string][]string {
	services := map[string]string{"client": nodeService, "guest": guestService}
	names := map[string][]string{}
	paths, err := filepath.Glob("*.go")
	require.NoError(t, err)
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		require.NoError(t, err)
		for _, declaration := range file.Decls {
			stub, isFunc := declaration.(*ast.FuncDecl)
			if !isFunc || stub.Recv == nil {
				continue
			}
			var own []string
			for _, field := range stub.Type.Params.List {
				if typ := types.ExprString(field.Type); typ != "context.Context" && !strings.HasPrefix(typ, "io.") && !strings.HasPrefix(typ, "func(") {
					for _, name := range field.Names {
						own = append(own, name.Name)
					}
				}
			}
			names["/"+services[types.ExprString(stub.Recv.List[0].Type)]+"/"+stub.Name.Name] = own
		}
	}
	return names
}
