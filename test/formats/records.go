package formats

import (
	"encoding/json"
	"errors"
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

// Record checks that a stored type still keeps every field that any release gave it. It is called from the type's own package.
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

// RequireKept fails unless a value that was decoded from JSON has all that the JSON had. It may have more.
func RequireKept(t *testing.T, stored []byte, decoded any) {
	t.Helper()
	again, err := json.Marshal(decoded)
	var was, now any
	require.NoError(t, errors.Join(err, json.Unmarshal(stored, &was), json.Unmarshal(again, &now)))
	require.Equal(t, was, narrow(now, was))
}

// narrow drops the members that was lacks.
func narrow(now, was any) any {
	switch was := was.(type) {
	case map[string]any:
		members, _ := now.(map[string]any)
		maps.DeleteFunc(members, func(name string, _ any) bool { _, had := was[name]; return !had })
		for name := range members {
			members[name] = narrow(members[name], was[name])
		}
	case []any:
		elements, _ := now.([]any)
		for i := range min(len(elements), len(was)) {
			elements[i] = narrow(elements[i], was[i])
		}
	}
	return now
}

// Fill sets every stored field below a pointer, so that a sample leaves out none. A text is its field's name, and a number is 1.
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
