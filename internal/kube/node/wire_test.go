package node

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/service"
)

// exchange is one recorded call: its gRPC method, and the frames that each side sent. A frame's first byte is its kind.
type exchange struct {
	method               string
	fromCaller, fromNode []string
}

// String writes an exchange as the files in testdata hold it. The caller's frames follow ">", and the node's follow "<".
func (e exchange) String() string {
	return fmt.Sprintf("%s\n> %s\n< %s\n\n", e.method, strings.Join(e.fromCaller, "\n> "), strings.Join(e.fromNode, "\n< "))
}

// releasedExchanges reads what each release sent. record_test.go says how to add a release.
func releasedExchanges(t *testing.T) (all []exchange) {
	paths, err := filepath.Glob("testdata/*.wire")
	require.NoError(t, err)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		for block := range strings.SplitSeq(strings.TrimSpace(string(text)), "\n\n") {
			lines := strings.Split(block, "\n")
			e := exchange{method: lines[0]}
			for _, line := range lines[1:] {
				if frame, isCallers := strings.CutPrefix(line, "> "); isCallers {
					e.fromCaller = append(e.fromCaller, frame)
				} else {
					e.fromNode = append(e.fromNode, strings.TrimPrefix(line, "< "))
				}
			}
			all = append(all, e)
		}
	}
	require.NotEmpty(t, all)
	return all
}

// Each recorded call takes this path, which covers a released controller with a new node, and a new controller with a released node:
//
//	recorded caller -> our server -> our client -> recorded node
//
// Our code decodes and encodes everything on the way. So a renamed method or field, or a changed type, changes what arrives.
func TestReleasedCallsPassThroughUnchanged(t *testing.T) {
	released := startScriptedNode(t)
	client := NewClient(released.conn, "released")
	server := newServer()
	Register(server, client, func(_ context.Context, id string) (service.Guest, error) { return client.Guest(id, false), nil })
	conn := connect(t, server)

	for _, recorded := range releasedExchanges(t) {
		t.Run(strings.TrimPrefix(recorded.method, "/"), func(t *testing.T) {
			released.expect(recorded.fromNode, len(recorded.fromCaller) > 1)
			assertFrames(t, recorded.fromNode, callRaw(t, conn, recorded))
			arrived := released.lastCall()
			assert.Equal(t, recorded.method, arrived.method)
			assertFrames(t, recorded.fromCaller, arrived.fromCaller)
		})
	}
}

// Two strings that changed places would pass through unchanged. But each recorded string argument is its parameter's name.
func TestReleasedArgumentsKeepTheirPlaces(t *testing.T) {
	names := jsonParameterNames(t)
	for _, recorded := range releasedExchanges(t) {
		var opening struct{ Arguments []any }
		require.NoError(t, json.Unmarshal([]byte(recorded.fromCaller[0][1:]), &opening))
		require.Contains(t, names, recorded.method)
		for place, argument := range opening.Arguments {
			name, _ := argument.(string)
			if found := slices.Index(names[recorded.method], name); found >= 0 {
				assert.Equal(t, place, found, "the place of %s in %s", name, recorded.method)
			}
		}
	}
}

// assertFrames allows what a later release may add: fields of JSON objects, and trailing arguments.
func assertFrames(t *testing.T, recorded, arrived []string) {
	t.Helper()
	require.Len(t, arrived, len(recorded))
	for i, frame := range recorded {
		var want, got any
		if json.Unmarshal([]byte(frame[1:]), &want) != nil {
			assert.Equal(t, frame, arrived[i])
			continue
		}
		require.Equal(t, frame[:1], arrived[i][:1], "the frame's kind")
		require.NoError(t, json.Unmarshal([]byte(arrived[i][1:]), &got))
		assert.Equal(t, want, withoutAdditions(got, want))
	}
}

// withoutAdditions trims a JSON value to the fields and the list lengths that the recorded value has.
func withoutAdditions(value, recorded any) any {
	switch value := value.(type) {
	case map[string]any:
		known, _ := recorded.(map[string]any)
		for key := range value {
			if field, isKnown := known[key]; isKnown {
				value[key] = withoutAdditions(value[key], field)
			} else {
				delete(value, key)
			}
		}
	case []any:
		known, _ := recorded.([]any)
		value = value[:min(len(value), len(known))]
		for i := range value {
			value[i] = withoutAdditions(value[i], known[i])
		}
		return value
	}
	return value
}
