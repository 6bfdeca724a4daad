package mcp

import (
	"reflect"

	"github.com/google/jsonschema-go/jsonschema"

	"mitos.run/mitos/api"
)

// Types of arguments that have a range or a default, which a struct tag cannot express. The SDK enforces both.
type (
	seconds  int64
	replicas int
	// ordinal counts from one.
	ordinal  int
	count    int
	language string
)

func (s seconds) milliseconds() int64 { return int64(s) * 1000 }

func schemaOf[T any]() *jsonschema.Schema {
	schema, err := jsonschema.For[T](&jsonschema.ForOptions{TypeSchemas: map[reflect.Type]*jsonschema.Schema{
		reflect.TypeFor[seconds]():  {Type: "integer", Minimum: new(1.0), Maximum: new(3600.0), Default: []byte("60")},
		reflect.TypeFor[replicas](): {Type: "integer", Minimum: new(1.0), Maximum: new(32.0), Default: []byte("1")},
		reflect.TypeFor[ordinal]():  {Type: "integer", Minimum: new(1.0), Default: []byte("1")},
		reflect.TypeFor[count]():    {Type: "integer", Minimum: new(1.0)},
		reflect.TypeFor[language](): {
			Type: "string", Enum: []any{api.LanguagePython, api.LanguageJavaScript, api.LanguageShell}, Default: []byte(`"python"`),
		},
	}})
	if err != nil {
		panic(err) // T is a type of this package
	}
	return schema
}
