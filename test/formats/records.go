package formats

import (
	"encoding/json"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/jsonfile"
)

// WriteVariable names the folder in which Record writes its sample. The generator sets it.
const WriteVariable = "MITOS_WRITE_SAMPLES"

// Record checks that the stored type T still keeps every field that it had in any release. A test in T's own package calls it.
// If WriteVariable is set, Record writes the sample instead.
func Record[T any](t *testing.T, name string, version int) {
	t.Helper()
	name = path.Join("records", name+".json")
	if dir := os.Getenv(WriteVariable); dir != "" {
		record := new(T)
		Fill(record)
		reflect.ValueOf(record).Elem().FieldByName("Version").SetInt(int64(version))
		require.NoError(t, jsonfile.Write(filepath.Join(dir, name), record))
		return
	}
	samples, _ := fs.Glob(testdata, "testdata/*/"+name)
	require.NotEmpty(t, samples, "no release has %s", name)
	for _, sample := range samples {
		stored, record := Read(t, testdata, sample), new(T)
		require.NoError(t, jsonfile.Decode(stored, version, record), sample)
		RequireKept(t, stored, record)
	}
}

// RequireKept fails unless decoded, when encoded as JSON again, has everything that stored has. It may have more.
func RequireKept(t *testing.T, stored []byte, decoded any) {
	t.Helper()
	again, err := json.Marshal(decoded)
	var original, current any
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(stored, &original))
	require.NoError(t, json.Unmarshal(again, &current))
	require.Equal(t, original, narrow(current, original))
}

// narrow removes from the JSON value current every object member that the value original lacks, at any depth.
func narrow(current, original any) any {
	switch original := original.(type) {
	case map[string]any:
		members, _ := current.(map[string]any)
		maps.DeleteFunc(members, func(name string, _ any) bool { _, had := original[name]; return !had })
		for name := range members {
			members[name] = narrow(members[name], original[name])
		}
	case []any:
		elements, _ := current.([]any)
		for i := range min(len(elements), len(original)) {
			elements[i] = narrow(elements[i], original[i])
		}
	}
	return current
}

// Fill sets every stored field of the value that pointer points to, so that a sample omits no field.
// A string is set to its field's name, and a number to 1.
func Fill(pointer any) { fill(reflect.ValueOf(pointer).Elem(), "text") }

func fill(v reflect.Value, name string) {
	switch kind := v.Kind(); {
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(Modified().UTC()))
	case kind == reflect.Struct:
		for field, value := range v.Fields() {
			if (field.IsExported() || field.Anonymous) && field.Tag.Get("json") != "-" {
				fill(value, field.Name)
			}
		}
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), name)
	case kind == reflect.Map:
		element := reflect.New(v.Type().Elem()).Elem()
		fill(element, name)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(reflect.ValueOf("key").Convert(v.Type().Key()), element)
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fallthrough
	case kind == reflect.Array:
		fill(v.Index(0), name)
	case kind == reflect.String:
		v.SetString(name)
	case kind == reflect.Bool:
		v.SetBool(true)
	case v.CanInt(), v.CanUint(), v.CanFloat():
		v.Set(reflect.ValueOf(1).Convert(v.Type()))
	}
}
