package api

import (
	"maps"
	"os"
	"path"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"
)

// schema has the parts of an OpenAPI schema that these tests compare. test/openapi validates the whole document.
type schema struct {
	Ref        string `yaml:"$ref"`
	Type       string
	Enum       []any
	Properties schemaSet
	AllOf      []schema `yaml:"allOf"`
}

type schemaSet map[string]schema

func loadSchemas(t *testing.T) schemaSet {
	var document struct{ Components struct{ Schemas schemaSet } }
	require.NoError(t, yaml.Unmarshal(OpenAPI, &document))
	return document.Components.Schemas
}

// resolve follows a schema's reference, if it has one.
func (set schemaSet) resolve(s schema) schema {
	if s.Ref == "" {
		return s
	}
	return set.resolve(set[path.Base(s.Ref)])
}

// propertyTypes returns the type of each property of an object, including the properties that it has through allOf.
func (set schemaSet) propertyTypes(object schema) map[string]string {
	types := map[string]string{}
	for name, property := range object.Properties {
		types[name] = set.resolve(property).Type
	}
	for _, part := range object.AllOf {
		maps.Copy(types, set.propertyTypes(set.resolve(part)))
	}
	return types
}

// jsonType returns the JSON type that encoding/json gives a Go type, or "" if the schema allows several types.
func jsonType(t reflect.Type) string {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch name := t.String(); {
	case name == "api.Quantity":
		return ""
	case name == "time.Time", name == "[]uint8", t.Kind() == reflect.String:
		return "string"
	case name == "json.RawMessage", t.Kind() == reflect.Struct, t.Kind() == reflect.Map:
		return "object"
	}
	return map[reflect.Kind]string{
		reflect.Bool: "boolean", reflect.Float64: "number", reflect.Slice: "array",
		reflect.Int: "integer", reflect.Int64: "integer", reflect.Uint32: "integer",
	}[t.Kind()]
}

func TestSchemasMatchTheTypes(t *testing.T) {
	all := loadSchemas(t)
	schemas := maps.Clone(all)
	// These schemas are not objects with fixed fields, so there are no fields to compare.
	for _, name := range []string{"Quantity", "Env", "Metadata", "Secret", "Rules", "Output", "LeastIsolation"} {
		delete(schemas, name)
	}
	for _, value := range []any{
		Error{}, ErrorResponse{}, Resources{}, CreateRequest{}, Sandbox{}, SandboxList{}, ForkRequest{}, ForkResult{},
		Usage{}, SandboxUsage{}, Metering{}, ExecRequest{}, ProcessRequest{}, StreamRequest{}, Exit{}, ExecResult{},
		Process{}, ProcessList{}, SignalRequest{}, Event{}, DirEntry{}, Dir{},
		TemplateSpec{}, TemplateRequest{}, Template{}, TemplateList{}, BuildStep{}, CopyStep{}, Volume{}, BuildContext{}, Compose{},
		RegistryAuth{}, PushRequest{}, PullRequest{}, Transfer{}, CheckResult{}, Problem{}, CollectRequest{}, CollectResult{},
		WorkspaceRequest{}, Workspace{}, WorkspaceList{}, Revision{}, RevisionList{}, Diff{}, GitOutput{}, GitPush{}, RevisionPushRequest{},
		CommitRequest{}, TerminateRequest{}, Commit{}, BindRequest{}, BranchRequest{},
		PoolSpec{}, PoolSize{}, Autoscale{}, PoolRequest{}, Pool{}, PoolList{},
		CodeContext{}, CodeContextList{}, CodeRequest{}, Display{}, CodeError{}, CodeResult{},
		Checkpoint{}, CheckpointRequest{}, CheckpointList{}, ResumeRequest{}, RollbackRequest{}, Idleness{}, TTLRequest{}, MetadataRequest{}, Vitals{},
		TerminalSize{}, SocketMessage{}, Preview{}, PreviewRequest{}, MoveRequest{}, FileChange{},
		Network{}, TemplateNetwork{}, NetworkStatus{}, Denial{}, Quota{}, KeyRequest{}, Key{}, KeyList{}, Identity{},
	} {
		goType := reflect.TypeOf(value)
		require.Contains(t, schemas, goType.Name())
		inCode := map[string]string{}
		for _, field := range reflect.VisibleFields(goType) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && name != "-" {
				inCode[name] = jsonType(field.Type)
			}
		}
		assert.Equal(t, inCode, all.propertyTypes(schemas[goType.Name()]), goType.Name())
		delete(schemas, goType.Name())
	}
	assert.Empty(t, slices.Collect(maps.Keys(schemas)), "these schemas have no Go type in the list above")
}

func TestEveryErrorCodeIsDocumented(t *testing.T) {
	source, err := os.ReadFile("errors.go")
	require.NoError(t, err)
	manual, err := os.ReadFile("../docs/api.md")
	require.NoError(t, err)
	var codes []any
	for _, match := range regexp.MustCompile(`Code = "(\w+)"`).FindAllSubmatch(source, -1) {
		codes = append(codes, string(match[1]))
		assert.Contains(t, string(manual), "| `"+string(match[1])+"` |")
	}
	assert.ElementsMatch(t, codes, loadSchemas(t)["Error"].Properties["code"].Enum)
}
