package mcp

import (
	"encoding/json"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestArgumentsFitAsModelsWriteThem(t *testing.T) {
	schemas := newServer(t.Context(), Config{}, slog.Default()).inputSchemas
	for _, c := range []struct{ tool, written, meant string }{
		{"exec", `{"command": "ls", "cwd": null, "env": null, "stdin": "", "timeout_seconds": "30", "unknown": null}`, `{"command": "ls", "stdin": "", "timeout_seconds": 30}`},
		{"exec", `{"command": true, "env": {"A": 1.50, "B": false, "C": null, "D": "", "E": "none"}}`, `{"command": "true", "env": {"A": "1.50", "B": "false", "D": "", "E": "none"}}`},
		{"exec", `{"command": ["sh", "-c", "echo 'a b'"], "env": "{\"A\": 1}", "timeout_seconds": 0.5}`, `{"command": "'sh' '-c' 'echo '\\''a b'\\'''", "env": {"A": "1"}, "timeout_seconds": 1}`},
		{"exec", `{"command": ["ls -l"], "env": "", "timeout_seconds": 0}`, `{"command": "ls -l"}`},
		{"read_file", `{"path": "0", "offset": 0, "limit": "None"}`, `{"path": "0"}`},
		{"read_file", `"{\"path\": \"null\", \"offset\": \" 2 \", \"limit\": 1e2}"`, `{"path": "null", "offset": 2, "limit": 100}`},
		{"write_file", `{"content": {"b": 12345678901234567890, "a": null}}`, `{"content": "{\"b\": 12345678901234567890, \"a\": null}"}`},
		{"run_code", `{"code": 42, "language": "Bash"}`, `{"code": "42", "language": "shell"}`},
		{"run_code", `{"language": ""}`, `{}`},
		{"create_sandbox", `{"cpu": "2", "image": null}`, `{"cpu": 2}`},
		{"fork", `{"replicas": null}`, `{}`},
		// What is unclear stays, for the schema to refuse.
		{"fork", `{"replicas": "0"}`, `{"replicas": 0}`},
		{"read_file", `{"path": ["a"], "offset": -1, "limit": "NaN", "lines": "3"}`, `{"path": ["a"], "offset": -1, "limit": "NaN", "lines": "3"}`},
	} {
		assert.JSONEq(t, c.meant, string(fitObject([]byte(c.written), schemas[c.tool])), c.written)
	}
}

func FuzzArguments(f *testing.F) {
	f.Add(`{"command": ["a", "b"], "env": "{\"A\": 1}", "timeout_seconds": "1e3", "cwd": null}`)
	schema := schemaOf[execInput]()
	f.Fuzz(func(t *testing.T, written string) {
		if json.Valid([]byte(written)) {
			require.True(t, json.Valid(fitObject([]byte(written), schema)))
		}
	})
}
