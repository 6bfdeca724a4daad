package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestHTTPAgentSandboxRouter(t *testing.T) {
	t.Parallel()
	log := filepath.Join(t.TempDir(), "audit.log")
	n := newWebNode(t, serverToken, "--audit-log", log)
	_, key := n.createKey(`{"org": "acme"}`)
	_, rival := n.createKey(`{"org": "rival"}`)
	own := n.expect(201, key, "POST /v1/sandboxes", `{"language_pack": "shell", "name": "box"}`).json["token"].(string)
	send := func(status int, token, line, body string, headers ...string) reply {
		t.Helper()
		r := n.call(token, line, body, append([]string{"X-Sandbox-ID", "box", "X-Sandbox-Namespace", "acme"}, headers...)...)
		require.Equal(t, status, r.status, "%s: %s", line, r.body)
		return r
	}

	for _, token := range []string{key, own, serverToken} {
		assert.Equal(t, "ok", send(200, token, "GET /", "").json["status"])
	}
	assert.Contains(t, send(401, "", "GET /", "").json["detail"], "Authorization")
	send(404, rival, "GET /", "")
	send(404, key, "GET /", "", "X-Sandbox-Namespace", "rival")
	send(401, own, "GET /", "", "X-Sandbox-ID", "other")
	send(400, key, "GET /", "", "X-Sandbox-Port", "0")

	form := "--b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"/site/a b\"\r\n\r\nhello\r\n--b--\r\n"
	send(200, key, "POST /upload", form, "Content-Type", "multipart/form-data; boundary=b")
	send(400, key, "POST /upload", "hello")
	assert.JSONEq(t, `{"stdout": "hello", "stderr": "oh\n", "exit_code": 3, "timed_out": false}`,
		send(200, key, "POST /execute", `{"command": "cat site/a*; ln -s site link; httpd -p 8000; echo oh >&2; exit 3"}`).body)
	late := send(200, key, "POST /execute", `{"command": "sleep 100", "timeout_seconds": 0.2}`).json
	assert.Equal(t, []any{124.0, true}, []any{late["exit_code"], late["timed_out"]})
	assert.Equal(t, "hello", send(200, key, "GET /download/site%2Fa%20b", "").body)
	send(404, key, "GET /download/absent", "")
	send(403, key, "GET /download/..%2Fetc%2Fpasswd", "")
	assert.Regexp(t, `^\[\{"name":"a b","size":5,"type":"file","mod_time":\d{10}`, send(200, key, "GET /list/site", "").body)
	assert.Contains(t, send(200, key, "GET /list/", "").body, `{"name":"link","size":4,"type":"directory"`)
	for path, there := range map[string]bool{"site": true, "absent": false, "site%2Fa%20b%2Fbelow": false} {
		assert.Equal(t, there, send(200, key, "GET /exists/"+path, "").json["exists"], path)
	}

	assert.Equal(t, "hello", send(200, key, "GET /site/a%20b", "", "X-Sandbox-Port", "8000").body)
	assert.Equal(t, "port_closed", send(502, key, "GET /custom", "").code())
	audited, err := os.ReadFile(log)
	require.NoError(t, err)
	assert.Contains(t, string(audited), `"command":"sleep 100"`)
}
