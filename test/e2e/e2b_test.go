package e2e

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// `make test-sdk` runs E2B's own SDKs. These tests send E2B's requests directly, so that they can also run on every VMM.

// e2bSandbox is a sandbox that was made through E2B's routes.
type e2bSandbox struct {
	*testSandbox
	web             webNode
	access, traffic string
}

func (n webNode) e2b(status int, key, line, body string) reply {
	n.t.Helper()
	r := n.call("", line, body, "X-API-Key", key)
	require.Equal(n.t, status, r.status, "%s: %s", line, r.body)
	return r
}

func (n webNode) e2bSandbox(described map[string]any) e2bSandbox {
	return e2bSandbox{&testSandbox{api.Sandbox{ID: described["sandboxID"].(string)}, n.node}, n, described["envdAccessToken"].(string), described["trafficAccessToken"].(string)}
}

// inside calls the API that E2B serves inside a sandbox (envd).
func (b e2bSandbox) inside(line, body string, headers ...string) reply {
	b.web.t.Helper()
	return b.web.call("", line, body, append([]string{"E2b-Sandbox-Id", b.ID, "X-Access-Token", b.access, "Content-Type", "application/json"}, headers...)...)
}

// control calls a route under /sandboxes/ID of E2B's control API.
func (b e2bSandbox) control(status int, line, route, body string) reply {
	b.web.t.Helper()
	return b.web.e2b(status, serverToken, line+" /sandboxes/"+b.ID+route, body)
}

func TestE2BSandboxThroughItsLife(t *testing.T) {
	inIsolatedNetwork(t, func(*mockInternet) {
		n := newWebNode(t, serverToken)
		n.shell().terminate()
		b := n.e2bSandbox(n.e2b(201, serverToken, "POST /sandboxes",
			`{"templateID": "mitos-default-shell", "timeout": 3600, "autoPause": true, "network": {"denyOut": ["`+addressB+`"]}}`).json)
		require.Equal(t, addressA+":80 ", b.fetch("a.test"))
		b.refused("wget -qO- http://b.test")
		b.control(204, "PUT", "/network", `{"allowOut": ["b.test"], "denyOut": ["0.0.0.0/0"]}`)
		require.Equal(t, addressB+":80 ", b.fetch("b.test"))
		b.refused("wget -qO- http://a.test")

		require.Equal(t, 200, b.inside("POST /files?path=/page&username=nobody", "text", "X-Metadata-Kind", "test").status)
		start := `{"process": {"cmd": "sh", "args": ["-c", "cat /page; touch /dev/shm/memory; httpd -p 8000 -h /"]}}`
		envelope := string(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(start)))) + start
		require.Regexp(t, `(?s)"pid":\d+.*"stdout":"dGV4dA==".*"exitCode":0`, b.inside("POST /process.Process/Start", envelope, "Content-Type", "application/connect+json").body)
		require.Contains(t, b.control(200, "GET", "/metrics", "").body, `"cpuCount":1`)

		var forks []struct{ Sandbox map[string]any }
		require.NoError(t, json.Unmarshal([]byte(b.control(201, "POST", "/fork", `{"timeout": 3600}`).body), &forks))
		child := n.e2bSandbox(forks[0].Sandbox)
		require.Regexp(t, `"owner":"nobody".*"metadata":\{"kind":"test"\}`, child.inside("POST /filesystem.Filesystem/Stat", `{"path": "/page"}`).body)
		require.Equal(t, "text", n.call("", "GET /page", "", "Host", "8000-"+child.ID+".example.test").body)
		child.control(204, "DELETE", "", "")

		b.control(204, "POST", "/timeout", `{"timeout": 0}`)
		eventually(t, func(c *assert.CollectT) { assert.Equal(c, "paused", b.control(200, "GET", "", "").json["state"]) })
		n.restart(syscall.SIGKILL)
		require.Equal(t, 502, b.inside("GET /health", "").status)
		b.control(201, "POST", "/connect", `{"timeout": 3600}`)
		require.Equal(t, 200, b.inside("GET /files?path=/dev/shm/memory", "").status, "the token and the memory outlast the daemon")
	})
}

func TestHTTPE2BCredentials(t *testing.T) {
	t.Parallel()
	auditLog := filepath.Join(t.TempDir(), "audit")
	n := newWebNode(t, serverToken, "--audit-log", auditLog)
	id, key := n.createKey(`{"org": "acme", "format": "e2b"}`)
	_, reader := n.createKey(`{"org": "acme", "scopes": ["read"]}`)
	_, stranger := n.createKey(`{"org": "other"}`)
	n.expect(201, key, "POST /v1/templates", `{"name": "base", "image": "shell"}`)
	b := n.e2bSandbox(n.e2b(201, key, "POST /v2/sandboxes", `{"templateID": "base", "timeout": 3600, "volumeMounts": []}`).json)
	native := n.expect(201, key, "POST /v1/sandboxes", `{"template": "base", "name": "app"}`).json["id"].(string)
	sandbox := " /sandboxes/" + b.ID

	n.e2b(401, "wrong", "GET /v2/sandboxes", "")
	require.JSONEq(t, "[]", n.e2b(200, stranger, "GET /v2/sandboxes", "").body)
	n.e2b(404, stranger, "POST"+sandbox+"/connect", "")
	n.e2b(403, reader, "POST"+sandbox+"/connect", "")
	n.e2b(403, reader, "DELETE /templates/base", "")
	require.NotContains(t, n.e2b(200, reader, "GET"+sandbox, "").body+n.e2b(200, reader, "GET /sandboxes", "").body, b.access)
	n.e2b(403, key, "PUT"+sandbox+"/network", `{"allowOut": ["10.0.0.1"]}`)
	n.e2b(400, key, "POST /sandboxes", `{"templateID": "base", "metadata": {"e2b.mitos.run/public": "true"}}`)
	require.Contains(t, n.e2b(501, key, "POST /sandboxes", `{"templateID": "base", "volumeMounts": [{}]}`).json["message"], "volumeMounts")

	require.Equal(t, 204, b.inside("GET /health", "").status)
	for what, headers := range map[string][]string{
		"no token":            {"X-Access-Token", ""},
		"the ports' token":    {"X-Access-Token", "", "E2b-Traffic-Access-Token", b.traffic},
		"a different sandbox": {"E2b-Sandbox-Id", native},
		"interpreter's port":  {"X-Access-Token", "", "E2b-Sandbox-Port", "49999"},
		"a port, by name":     {"E2b-Sandbox-Id", "app@acme", "E2b-Sandbox-Port", "80"},
	} {
		assert.Equal(t, 401, b.inside("GET /health", "", headers...).status, what)
	}
	require.Equal(t, 403, n.call("", "GET /", "", "Host", "80-"+native+".example.test").status, "only E2B's sandboxes have public ports")
	require.Equal(t, 401, n.call("", "GET /files?path=/etc/passwd&signature=v1_x", "").status)

	n.e2b(400, key, "POST"+sandbox+"/connect", `{"timeout": -1}`)

	b.start(`printf 'HTTP/1.0 200 OK\r\n\r\n' | nc -l -p 80 > /tmp/request; touch /tmp/done`, false)
	eventually(t, func(c *assert.CollectT) {
		assert.Equal(c, 200, b.inside("GET /private-path", "", "E2b-Sandbox-Port", "80", "E2b-Traffic-Access-Token", b.traffic, "X-API-Key", key).status)
	})
	b.awaitFile("/tmp/done")
	require.NotRegexp(t, "mseal_|e2b_", b.sh("cat /tmp/request"), "no token enters the guest")

	_, successor := n.createKey(`{"org": "acme"}`)
	n.expect(204, serverToken, "DELETE /v1/keys/"+id, "")
	require.Equal(t, 401, b.inside("GET /health", "").status, "revoking a key revokes the tokens that were issued to it")
	again := n.e2bSandbox(n.e2b(200, successor, "POST"+sandbox+"/connect", "").json)
	require.Equal(t, 204, again.inside("GET /health", "").status)
	digest := sha256.Sum256([]byte("/tmp/done:read::" + again.access))
	signed := "GET /files?path=/tmp/done&signature=v1_" + url.QueryEscape(base64.RawStdEncoding.EncodeToString(digest[:]))
	require.Equal(t, 200, n.call("", signed, "").status)

	// A pause races with requests that set the timeout. In any order, the paused sandbox must end up with no timeout.
	var keepAlive sync.WaitGroup
	for range 5 {
		keepAlive.Go(func() { n.call("", "POST"+sandbox+"/timeout", `{"timeout": 3600}`, "X-API-Key", successor) })
	}
	n.e2b(204, successor, "POST"+sandbox+"/pause", "")
	keepAlive.Wait()
	require.NotContains(t, n.expect(200, successor, "GET /v1/sandboxes/"+b.ID, "").json, "expires_at")

	logged, err := os.ReadFile(auditLog)
	require.NoError(t, err)
	require.Contains(t, string(logged), `"path":"/health","sandbox":"`+b.ID+`"`)
	require.NotRegexp(t, key+"|mseal_", string(logged))
}
