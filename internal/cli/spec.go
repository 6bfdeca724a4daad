package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/tailscale/hujson"
	"go.yaml.in/yaml/v3"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/util/textfile"
)

// readSpec reads a template's spec, either bare or inside a SandboxTemplate object. An image file's path is relative to the spec's folder.
func readSpec(path string) (spec api.TemplateSpec, err error) {
	text, err := textfile.Read(path)
	if err != nil {
		return spec, api.Invalid("spec", err.Error(), "Give the path of a YAML or JSON file, saved as UTF-8.")
	}
	if spec, err = parseSpec(text); err != nil {
		return spec, explainSpec(path, text, err)
	}
	spec.Image, err = client.ResolveImage(strings.TrimSpace(spec.Image), filepath.Dir(path))
	return spec, err
}

// withoutJSONComments blanks the comments and trailing commas of JSON, and keeps its lines where they are. It returns other text as it is.
func withoutJSONComments(text []byte) []byte {
	if standard, err := hujson.Standardize(append(slices.Clone(text), '\n')); err == nil {
		return standard
	}
	return text
}

var jsonStart = regexp.MustCompile(`^\s*(//|/\*|\{\s*("|//|/\*))`)

// jsonSyntaxError describes the mistake in a text that is meant as JSON, where YAML's parser would blame a comment. It returns nil for other text.
func jsonSyntaxError(text []byte) error {
	if _, err := hujson.Parse(append(slices.Clone(text), '\n')); err != nil && jsonStart.Match(text) {
		return errors.New(strings.TrimPrefix(err.Error(), "hujson: "))
	}
	return nil
}

var jsonEscape = regexp.MustCompile(`(?i)(\\ud[89a-f]..){2}|\\.`)

func parseSpec(text []byte) (api.TemplateSpec, error) {
	var object struct {
		APIVersion string `yaml:"apiVersion"`
		Kind       string
		Metadata   any
		Spec       api.TemplateSpec
	}
	text = withoutJSONComments(text)
	// YAML accepts all JSON except characters that are escaped as surrogate pairs, so decode those first.
	if json.Valid(text) {
		text = jsonEscape.ReplaceAllFunc(text, func(escape []byte) []byte {
			var character string
			if len(escape) > len(`\/`) && json.Unmarshal(fmt.Appendf(nil, `"%s"`, escape), &character) == nil {
				return []byte(character)
			}
			return escape
		})
	}
	var document yaml.Node
	if err := yaml.Unmarshal(text, &document); err != nil {
		return object.Spec, cmp.Or(jsonSyntaxError(text), err)
	}
	if err := refuseMisread(&document, false, strings.Split(string(text), "\n")); err != nil {
		return object.Spec, err
	}
	text = inSnakeCase(&document, text)
	var into any = &object.Spec
	_ = document.Decode(&object) // only to read the kind; the strict decoder below reports errors
	if object.Kind == "SandboxTemplate" {
		into = &object
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	if err := decoder.Decode(into); errors.Is(err, io.EOF) {
		return object.Spec, errors.New("it is empty")
	} else if err != nil {
		return object.Spec, err
	}
	var rest any
	if err := decoder.Decode(&rest); rest != nil || err != nil && !errors.Is(err, io.EOF) {
		return object.Spec, errors.New("it holds more than one document")
	}
	return object.Spec, nil
}

// inSnakeCase renames the fields that a Kubernetes object spells in camel case. It edits the text in place, so that errors keep
// their line numbers.
func inSnakeCase(document *yaml.Node, text []byte) []byte {
	renamed := map[string]string{
		"buildSteps": "build_steps", "buildArgs": "build_args", "buildAllow": "build_allow", "namedContexts": "named_contexts", "wholeContext": "whole_context",
		"mountPath": "mount_path", "forkPolicy": "fork_policy",
	}
	lines := strings.Split(string(text), "\n")
	var visit func(*yaml.Node)
	visit = func(node *yaml.Node) {
		// Go backwards, so that a longer name does not shift the columns of keys that are still to be renamed.
		for i, child := range slices.Backward(node.Content) {
			isKey := node.Kind == yaml.MappingNode && i%2 == 0
			if hasUserKeys := node.Kind == yaml.MappingNode && !isKey && slices.Contains([]string{"env", "build_args", "buildArgs", "named_contexts", "namedContexts", "metadata"}, node.Content[i-1].Value); !hasUserKeys {
				visit(child)
			}
			if line := []rune(lines[min(child.Line, len(lines))-1]); isKey && renamed[child.Value] != "" && child.Column <= len(line) {
				lines[child.Line-1] = string(line[:child.Column-1]) + strings.Replace(string(line[child.Column-1:]), child.Value, renamed[child.Value], 1)
			}
		}
	}
	visit(document)
	return []byte(strings.Join(lines, "\n"))
}
