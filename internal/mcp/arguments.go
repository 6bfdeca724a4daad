package mcp

import (
	"bytes"
	"context"
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/google/jsonschema-go/jsonschema"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
)

// acceptLooseArguments rewrites a call's arguments to fit the tool's schema, where it is clear what the model meant.
// What it cannot rewrite is left for the schema to refuse.
func (s *server) acceptLooseArguments(next sdk.MethodHandler) sdk.MethodHandler {
	return func(ctx context.Context, method string, request sdk.Request) (sdk.Result, error) {
		if called, ok := request.(*sdk.CallToolRequest); ok && called.Params != nil {
			if schema := s.inputSchemas[called.Params.Name]; schema != nil {
				called.Params.Arguments = fitObject(called.Params.Arguments, schema)
			}
		}
		return next(ctx, method, request)
	}
}

// fitObject fits each member of an object, and drops the members that only say "no value". The object may be JSON inside a string.
func fitObject(value json.RawMessage, schema *jsonschema.Schema) json.RawMessage {
	var members map[string]json.RawMessage
	if json.Unmarshal([]byte(textOf(value)), &members) != nil {
		return value
	}
	for name, member := range members {
		memberSchema := schema.Properties[name]
		if memberSchema == nil {
			memberSchema = schema.AdditionalProperties
		}
		// A request for no replicas is refused, because the default would make one.
		if meansAbsent(member, memberSchema) && (name != "replicas" || textOf(member) != "0") {
			delete(members, name)
		} else if line, isArgv := joinArgv(member); isArgv && name == "command" {
			members[name] = encode(line)
		} else if memberSchema != nil {
			members[name] = fit(member, memberSchema)
		}
	}
	return encode(members)
}

// meansAbsent reports whether a value is a placeholder, which a model writes when it believes that it must give every argument.
func meansAbsent(value json.RawMessage, schema *jsonschema.Schema) bool {
	if string(value) == "null" {
		return true
	}
	if schema == nil || schema.Type == "string" && schema.Enum == nil {
		return false
	}
	text := strings.ToLower(strings.TrimSpace(textOf(value)))
	return slices.Contains([]string{"", "null", "none"}, text) || text == "0" && schema.Type == "integer"
}

func fit(value json.RawMessage, schema *jsonschema.Schema) json.RawMessage {
	switch schema.Type {
	case "object":
		return fitObject(value, schema)
	case "integer":
		// A fraction is rounded up, so that a timeout of 0.5 s is still a timeout.
		if number, err := strconv.ParseFloat(strings.TrimSpace(textOf(value)), 64); err == nil && math.Abs(number) < 1<<53 {
			return encode(int64(math.Ceil(number)))
		}
	case "string":
		if schema.Enum != nil {
			return encode(languageNamed(textOf(value)))
		}
		// A list is left to be refused, because it could mean lines, words or JSON.
		if !bytes.HasPrefix(value, []byte("[")) {
			return encode(textOf(value))
		}
	}
	return value
}

// joinArgv turns a program and its arguments into a line of shell. A list of one string is taken to be such a line already.
func joinArgv(value json.RawMessage) (line string, isArgv bool) {
	var argv []string
	if json.Unmarshal(value, &argv) != nil {
		return "", false
	}
	if len(argv) > 1 {
		for i, word := range argv {
			argv[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(argv, " "), true
}

// textOf returns a JSON string's content, and any other JSON value as it was written.
func textOf(value json.RawMessage) string {
	var text string
	if !bytes.HasPrefix(value, []byte(`"`)) || json.Unmarshal(value, &text) != nil {
		return string(value)
	}
	return text
}

func encode(value any) json.RawMessage {
	encoded, _ := json.Marshal(value) // cannot fail: every value came from JSON
	return encoded
}

// languageNamed returns the language that one of its common names stands for.
func languageNamed(name string) string {
	switch name = strings.ToLower(strings.TrimSpace(name)); name {
	case "py", "python3", "ipython":
		return api.LanguagePython
	case "js", "node", "nodejs":
		return api.LanguageJavaScript
	case "sh", "bash":
		return api.LanguageShell
	}
	return name
}
