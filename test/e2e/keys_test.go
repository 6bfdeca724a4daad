package e2e

import (
	"encoding/json"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/server/audit"
)

// createKey creates an API key.
func (n webNode) createKey(request string) (id, token string) {
	n.t.Helper()
	made := n.call(serverToken, "POST /v1/keys", request)
	require.Equal(n.t, 201, made.status, made.body)
	return made.json["id"].(string), made.json["token"].(string)
}

func (n webNode) expect(status int, token, line, body string) reply {
	n.t.Helper()
	r := n.call(token, line, body)
	require.Equal(n.t, status, r.status, "%s: %s", line, r.body)
	return r
}

func TestHTTPOrgsAreIsolatedFromEachOther(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, serverToken)
	_, acme := n.createKey(`{"org": "acme"}`)
	_, colleague := n.createKey(`{"org": "acme"}`)
	_, rival := n.createKey(`{"org": "rival", "scopes": ["sandboxes", "templates", "keys"]}`)
	n.expect(201, acme, "POST /v1/templates", `{"name": "app", "image": "shell"}`)
	made := n.expect(201, acme, "POST /v1/sandboxes", `{"template": "app", "name": "box"}`)
	require.Equal(t, []any{"box", "app", "app"}, []any{made.json["name"], made.json["template"], made.json["pool"]})
	id := made.json["id"].(string)
	checkpoint := n.expect(201, colleague, "POST /v1/sandboxes/box/checkpoints", "").json["id"].(string)
	n.expect(200, made.json["token"].(string), "GET /v1/sandboxes/box", "")
	n.restart(syscall.SIGKILL)

	for _, list := range []string{"sandboxes", "templates", "pools", "snapshots", "metering"} {
		assert.Regexp(t, id+`|"app"`, n.expect(200, colleague, "GET /v1/"+list, "").body)
		assert.NotRegexp(t, id+`|app|acme|mitos-default`, n.expect(200, rival, "GET /v1/"+list, "").body)
	}
	assert.NotContains(t, n.expect(200, rival, "GET /v1/keys", "").body, "acme")
	for _, sandbox := range []string{id, "box", "box@acme"} {
		for _, route := range []string{"GET ", "DELETE ", "GET /logs", "GET /network", "GET /dir", "GET /checkpoints", "POST /fork", "POST /pause", "POST /rollback", "POST /checkpoints"} {
			method, suffix, _ := strings.Cut(route, " ")
			n.expect(404, rival, method+" /v1/sandboxes/"+sandbox+suffix, "")
		}
	}
	for _, path := range []string{"templates/app", "templates/app@acme", "templates/mitos-default-shell", "pools/app", "pools/app@acme", "snapshots/" + checkpoint} {
		n.expect(404, rival, "GET /v1/"+path, "")
		n.expect(404, rival, "DELETE /v1/"+path, "")
	}
	for _, source := range []string{`"template": "app"`, `"template": "app@acme"`, `"pool": "app@acme"`, `"snapshot": "` + checkpoint + `"`} {
		n.expect(404, rival, "POST /v1/sandboxes", "{"+source+"}")
	}
	n.expect(201, rival, "POST /v1/sandboxes", `{"image": "shell", "name": "box"}`)
	require.Equal(t, id, n.expect(200, serverToken, "GET /v1/sandboxes/box@acme", "").json["id"])
}

func TestHTTPScopesQuotasAndRevocation(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, serverToken)
	const shell = `{"image": "shell"}`
	_, reader := n.createKey(`{"scopes": ["read"]}`)
	_, issuer := n.createKey(`{"scopes": ["keys", "sandboxes"]}`)
	id, small := n.createKey(`{"scopes": ["sandboxes"], "max_sandboxes": 2, "max_memory": "256Mi"}`)

	made := n.expect(201, small, "POST /v1/sandboxes", shell)
	sandbox, own := " /v1/sandboxes/"+made.json["id"].(string), made.json["token"].(string)
	n.expect(200, reader, "GET"+sandbox, "")
	for _, line := range []string{"POST /v1/sandboxes", "GET" + sandbox + "/dir", "GET" + sandbox + "/logs", "DELETE" + sandbox, "POST /v1/templates", "GET /v1/keys"} {
		n.expect(403, reader, line, "")
	}
	n.expect(200, small, "PUT"+sandbox+"/network", `{"allow": ["a.test", "*", "203.0.113.0/24"]}`)
	n.expect(403, small, "PUT"+sandbox+"/network", `{"allow": ["127.0.0.1:80"]}`)
	n.expect(403, small, "POST /v1/sandboxes", `{"network": {"allow": ["10.0.0.0/8"]}}`)
	n.expect(401, own, "PUT"+sandbox+"/network", `{"allow": []}`)

	require.Contains(t, n.expect(429, own, "POST"+sandbox+"/fork", "").body, "may run 256 MiB")
	n.expect(200, small, "POST"+sandbox+"/pause", "")
	n.expect(201, small, "POST /v1/sandboxes", shell)
	require.Contains(t, n.expect(429, small, "POST /v1/sandboxes", shell).body, "may have 2 sandboxes")
	n.expect(429, issuer, "POST"+sandbox+"/resume", "")

	n.expect(201, issuer, "POST /v1/keys", `{"scopes": ["sandboxes"]}`)
	n.expect(403, issuer, "POST /v1/keys", `{"scopes": ["private-network"]}`)
	n.expect(403, issuer, "POST /v1/keys", `{"org": "other", "scopes": ["read"]}`)
	n.expect(400, serverToken, "POST /v1/keys", `{"scopes": ["keys"], "max_sandboxes": 1}`)
	preview, err := url.Parse(n.expect(200, small, "POST"+sandbox+"/previews", `{"port": 80}`).json["url"].(string))
	require.NoError(t, err)
	running := n.expect(200, small, "GET /v1/sandboxes", "").json["sandboxes"].([]any)[1].(map[string]any)["id"].(string)
	_, err = n.clientWith(small).Sandbox(running).Stream(t.Context(), streamOf("echo up; sleep 600"), client.Stdio{Stdout: onWrite(func() {
		n.expect(204, issuer, "DELETE /v1/keys/"+id, "")
	})})
	requireCode(t, api.CodeUnauthorized, err)
	_, refused, _ := fetch(t, "GET", "http://127.0.0.1:"+preview.Port(), preview.Host, "")
	require.Equal(t, 401, refused)
	n.restart(syscall.SIGKILL)
	n.expect(401, small, "GET /v1/whoami", "")
	n.expect(401, own, "GET"+sandbox, "")
	require.Empty(t, n.filesHolding(issuer))

	_, slow := n.createKey(`{"requests_per_minute": 1}`)
	n.expect(200, slow, "GET /v1/whoami", "")
	header, status, _ := fetch(t, "GET", n.URL+"/v1/whoami", "", "", "Authorization", "Bearer "+slow)
	require.Equal(t, 429, status)
	require.NotEmpty(t, header.Get("Retry-After"))
}

func TestHTTPAuditLog(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "audit.jsonl")
	n := newWebNode(t, serverToken, "--audit-log", path)
	read := func(path string, lines int) (entries []audit.Entry) {
		eventually(t, func(c *assert.CollectT) {
			text, _ := os.ReadFile(path)
			assert.Equal(c, lines, strings.Count(string(text), "\n"))
		})
		text, _ := os.ReadFile(path)
		require.NotRegexp(t, "hush|mk_|mst_|"+serverToken, string(text))
		for line := range strings.Lines(string(text)) {
			var entry audit.Entry
			require.NoError(t, json.Unmarshal([]byte(line), &entry))
			entries = append(entries, entry)
		}
		return entries
	}
	key, token := n.createKey(`{"org": "acme"}`)
	read(path, 1)
	require.NoError(t, os.Rename(path, path+".1"))

	made := n.expect(201, token, "POST /v1/sandboxes", `{"image": "shell", "env": {"A": "hush-env"}, "secrets": {"S": "hush-secret"}}`)
	id := made.json["id"].(string)
	sandbox := " /v1/sandboxes/" + id
	printed := n.call(token, "POST"+sandbox+"/exec", `{"command": "cat; echo hush-secret\n: `+token+`", "stdin": "hush-input"}`, "User-Agent", "tester/1")
	n.expect(204, made.json["token"].(string), "PUT"+sandbox+"/files?path=a.txt", "hush-content")
	n.expect(200, token, "POST"+sandbox+"/code", `{"code": "echo hush-code", "language": "shell"}`)
	n.expect(401, "hush-wrong", "GET /v1/sandboxes", "")
	require.NotContains(t, n.expect(400, token, "POST /v1/sandboxes", `{"secrets": {"S": {"hush": "hush"}}}`).body, "hush")

	entries := read(path, 6)
	assert.Equal(t, []string{id}, entries[0].Created)
	ran := entries[1]
	assert.Equal(t, audit.Entry{
		Time: ran.Time, Caller: key, Org: "acme", Remote: ran.Remote, UserAgent: "tester/1", Method: "POST", Path: sandbox[1:] + "/exec",
		Command: "cat; echo [secret]\n: [secret]", Status: 200, LatencyMS: ran.LatencyMS, RequestBytes: ran.RequestBytes, ResponseBytes: int64(len(printed.body)),
	}, ran)
	assert.Positive(t, ran.LatencyMS)
	assert.Equal(t, []any{id, "a.txt", int64(12), 204}, []any{entries[2].Caller, entries[2].File, entries[2].RequestBytes, entries[2].Status})
	assert.Equal(t, []any{"anonymous", api.CodeUnauthorized}, []any{entries[4].Caller, entries[4].Error})

	require.NoError(t, os.Truncate(path, 0))
	s := (&testSandbox{api.Sandbox{ID: id}, n.node}).openTerminal(client.Terminal{Command: "echo up"})
	_, err := s.wait()
	require.NoError(t, err)
	socket := read(path, 1)[0]
	assert.Equal(t, 101, socket.Status)
	assert.Positive(t, socket.ResponseBytes)
}

func TestCLILoginOverTLS(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	certificate, key := writeCertificate(t, term.dir)
	term.save("token", serverToken)
	status := term.mitos("daemon", "start", "--", "--addr", "127.0.0.1:0", "--token-file", "token", "--tls-cert", certificate, "--tls-key", key)
	require.Contains(t, status, "https://127.0.0.1:")
	term.try("sandbox", "ls").requireFailure(t, api.CodeUnreachable, "SSL_CERT_FILE")
	term.env = []string{"SSL_CERT_FILE=" + certificate}

	token := term.mitos("--token", serverToken, "auth", "keys", "create", "--org", "acme", "--email", "ops@example.com", "--scope", "sandboxes,keys")
	term.try("auth", "login", "--token", "wrong").requireFailure(t, api.CodeUnauthorized, "token")
	term.stdin = "\ufeff" + token + "\r\n"
	term.mitos("auth", "login")
	stored := filepath.Join(string(term.home), "credentials.json")
	var credentials map[string]any
	readJSON(t, stored, &credentials)
	require.Equal(t, map[string]any{"version": 1.0, "token": token, "email": "ops@example.com", "org": "acme"}, credentials)
	info, err := os.Stat(stored)
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o600), info.Mode())

	term.stdin = "echo $((6 * 7))\n"
	require.Contains(t, term.mitos("sandbox", "shell", term.mitos("sandbox", "create", "--image", "shell")), "42")
	writeCertificate(t, term.dir)
	eventually(t, func(c *assert.CollectT) {
		assert.Zero(c, term.try("sandbox", "ls").code, "a renewed certificate is served")
	})

	listed := strings.Fields(strings.Split(term.mitos("auth", "keys", "ls"), "\n")[1])
	term.mitos("auth", "keys", "revoke", listed[0])
	term.try("sandbox", "ls").requireFailure(t, api.CodeUnauthorized, "revoked")
	term.mitos("auth", "logout")
	require.NoFileExists(t, stored)
}
