package main

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"reflect"
	"slices"

	"k8s.io/apimachinery/pkg/runtime"

	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/test/formats"
)

// records writes the sample of each JSON record. The records' types are not exported, so each package's own test writes its samples.
func (g *generator) records() {
	check(os.Mkdir(filepath.Join(g.out, "records"), 0o755))
	packages := []string{}
	check(fs.WalkDir(os.DirFS("."), "internal", func(name string, _ fs.DirEntry, err error) error {
		if path.Base(name) == "stored_test.go" {
			packages = append(packages, "./"+path.Dir(name))
		}
		return err
	}))
	cmd := exec.CommandContext(g.ctx, "go", append([]string{"test", "-count=1", "-run", "^TestStoredRecords$"}, packages...)...)
	cmd.Env = append(os.Environ(), formats.WriteVariable+"="+g.out)
	run(cmd)
}

func (g *generator) agent() {
	var frames []byte
	messages := formats.Messages()
	for _, op := range slices.Sorted(maps.Keys(messages)) {
		for i, message := range messages[op] {
			if message != nil {
				formats.Fill(message)
				frames = append(frames, must(protocol.Frame{Op: op, ID: uint64(i + 1), Meta: must(json.Marshal(message)), Data: []byte("data")}.Encode())...)
			}
		}
	}
	g.write("agent-frames.bin", frames)

	tools := formats.Tools()
	for _, request := range tools {
		formats.Fill(request)
	}
	g.writeJSON("agent-tools.json", tools)
	var member bytes.Buffer
	check(formats.Member().Encode(&member))
	g.write("agent-member.bin", member.Bytes())
}

// objects writes a sample object of each of the cluster's kinds.
func (g *generator) objects() {
	scheme := runtime.NewScheme()
	check(v1alpha1.AddToScheme(scheme))
	var objects []runtime.Object
	for _, kind := range slices.Sorted(maps.Keys(scheme.KnownTypes(v1alpha1.GroupVersion))) {
		object := must(scheme.New(v1alpha1.GroupVersion.WithKind(kind)))
		fields := reflect.ValueOf(object).Elem()
		if !fields.FieldByName("Spec").IsValid() {
			continue
		}
		for _, name := range []string{"Spec", "Status"} {
			if field := fields.FieldByName(name); field.IsValid() {
				formats.Fill(field.Addr().Interface())
			}
		}
		object.GetObjectKind().SetGroupVersionKind(v1alpha1.GroupVersion.WithKind(kind))
		objects = append(objects, object)
	}
	g.writeJSON("objects.json", objects)
}
