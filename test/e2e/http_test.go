package e2e

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	oci "mitos.run/mitos/test/ocitest"
	"mitos.run/mitos/test/openapi"
)

const serverToken = "the-server-token"

// webNode is a node on loopback that tests call with plain HTTP requests. Every reply is checked against the OpenAPI document.
type webNode struct {
	*node
	document *openapi.Checker
}

func newWebNode(t *testing.T, token string, flags ...string) webNode {
	t.Helper()
	state := newHome(t)
	flags = append(flags, "--addr", "127.0.0.1:0")
	if token != "" {
		file := filepath.Join(t.TempDir(), "token")
		require.NoError(t, os.WriteFile(file, []byte("\ufeff"+token+"\r\n"), 0o600))
		flags = append(flags, "--token-file", file)
	}
	return webNode{startNode(t, state, token, func() *exec.Cmd { return bed.Daemon(state, flags...) }), openapi.Start(t)}
}

type reply struct {
	status int
	body   string
	json   map[string]any
}

func (r reply) code() any {
	failure, _ := r.json["error"].(map[string]any)
	return failure["code"]
}

// call sends a request such as "GET /v1/sandboxes". The headers are given as name, value, name, value.
func (n webNode) call(token, line, body string, headers ...string) reply {
	t := n.t
	t.Helper()
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(t.Context(), method, n.URL+path, strings.NewReader(body))
	require.NoError(t, err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	for ; len(headers) > 0; headers = headers[2:] {
		request.Header.Set(headers[0], headers[1])
	}
	request.Host = request.Header.Get("Host")
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	require.NoError(t, err)

	require.NoError(t, n.document.Check(request, response, content), line)
	r := reply{status: response.StatusCode, body: string(content)}
	_ = json.Unmarshal(content, &r.json)
	return r
}

func TestHTTPEveryRouteAsDocumented(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, serverToken)
	expect := func(status int, line, body string) reply {
		t.Helper()
		r := n.call(serverToken, line, body)
		require.Equal(t, status, r.status, "%s: %s", line, r.body)
		return r
	}
	created := expect(201, "POST /v1/sandboxes", `{"language_pack": "shell", "cpu": 1, "memory": "256Mi", "ttl_seconds": 600}`)
	require.Equal(t, "Ready", created.json["phase"])
	sandbox := " /v1/sandboxes/" + created.json["id"].(string)

	require.Equal(t, "hi\n", expect(200, "POST"+sandbox+"/exec", `{"command": "echo hi"}`).json["stdout"])
	require.NotContains(t, expect(200, "POST"+sandbox+"/exec", `{"command": "exit 1"}`).json, "error")
	require.Equal(t, "launch_failed", expect(200, "POST"+sandbox+"/exec", `{"argv": ["nope"]}`).code())
	require.Contains(t, expect(200, "POST"+sandbox+"/exec/stream", `{"command": "echo hi"}`).body, `{"type":"stdout","data":"aGkK"}`)

	process := sandbox + "/processes/" + expect(201, "POST"+sandbox+"/processes", `{"command": "cat", "open_stdin": true}`).json["id"].(string)
	expect(204, "POST"+process+"/signal", `{"signal": "CONT"}`)
	expect(204, "POST"+process+"/stdin?close=true", "hi\n")
	require.Contains(t, expect(200, "GET"+process+"/output", "").body, `"exit_code":0`)
	expect(200, "GET"+sandbox+"/processes", "")
	expect(204, "DELETE"+process, "")

	expect(204, "PUT"+sandbox+"/files?path=page.html&mode=600", "<script>")
	require.Equal(t, "<script>", expect(200, "GET"+sandbox+"/files?path=page.html", "").body)
	require.Contains(t, expect(200, "GET"+sandbox+"/dir?path=.", "").body, `{"entries":[{"name":"page.html","type":"file","size":8,"mode":384,`)
	expect(204, "PUT"+sandbox+"/dir?path=folder", "")
	expect(204, "POST"+sandbox+"/move", `{"from": "folder", "to": "moved"}`)
	expect(200, "GET"+sandbox+"/stat?path=moved", "")
	expect(204, "PUT"+sandbox+"/archive?path=/tmp/copy", expect(200, "GET"+sandbox+"/archive?path=.", "").body)
	expect(204, "DELETE"+sandbox+"/files?path=page.html", "")

	require.Equal(t, "hi\n", expect(200, "POST"+sandbox+"/code", `{"code": "echo hi", "language": "shell"}`).json["stdout"])
	require.Contains(t, expect(200, "POST"+sandbox+"/code/stream", `{"code": "false", "language": "shell"}`).body, `"name":"ExitStatus"`)
	require.Equal(t, "KernelUnavailable", expect(422, "POST"+sandbox+"/code", `{"code": "1"}`).code())
	expect(200, "GET"+sandbox+"/code/contexts", "")
	expect(204, "POST"+sandbox+"/code/interrupt", "")
	expect(204, "POST"+sandbox+"/code/reset", `{"language": "shell"}`)

	checkpoint := " /v1/snapshots/" + expect(201, "POST"+sandbox+"/checkpoints", "").json["id"].(string)
	for _, line := range []string{
		"POST" + sandbox + "/pause", "GET /v1/metering", "GET" + sandbox + "/logs", "POST" + sandbox + "/resume", "POST" + sandbox + "/rollback",
		"GET" + sandbox + "/checkpoints", "GET /v1/snapshots", "GET" + checkpoint,
	} {
		expect(200, line, "")
	}
	expect(204, "DELETE"+checkpoint, "")
	expect(200, "POST"+sandbox+"/ttl", `{"ttl_seconds": 900}`)
	expect(400, "POST"+sandbox+"/ttl", "")
	expect(200, "PATCH"+sandbox+"/metadata", `{"metadata": {"a": "1", "b": "2"}}`)
	require.Equal(t, map[string]any{"b": "2"}, expect(200, "PATCH"+sandbox+"/metadata", `{"metadata": {"a": null}}`).json["metadata"])
	expect(400, "PATCH"+sandbox+"/metadata", `{"metadata": {"a": "`+strings.Repeat("x", 40_000)+`"}}`)
	require.Positive(t, expect(200, "GET"+sandbox+"/vitals", "").json["used_memory_bytes"])
	expect(400, "POST"+sandbox+"/exec/stream", `{"command": "true", "detach": true, "terminate": true}`)

	require.Len(t, expect(201, "POST"+sandbox+"/fork", "").json["sandboxes"], 1)
	for _, line := range []string{
		"GET" + sandbox, "GET" + sandbox + "/logs", "GET /v1/sandboxes", "GET /v1/metering", "GET /v1/openapi.yaml",
		"GET /v1/templates", "GET /v1/templates/mitos-default-shell",
	} {
		expect(200, line, "")
	}
	require.Contains(t, n.call(serverToken, "POST /v1/templates", `{"name": "t", "image": "shell"}`, "Accept", api.EventStream).body, `{"type":"result","result":{"name":"t"`)
	expect(422, "POST /v1/templates", `{"name": "t", "image": "shell", "init": ["false"]}`)
	expect(201, "POST /v1/pools", `{"name": "p", "template": "t", "autoscale": {"max_warm": 2}}`)
	expect(200, "POST /v1/pools/p/scale", `{"replicas": 0}`)
	for _, line := range []string{"POST /v1/pools/p/refresh", "GET /v1/pools/p", "GET /v1/pools"} {
		expect(200, line, "")
	}
	expect(204, "DELETE /v1/pools/p", "")
	expect(204, "DELETE /v1/templates/t", "")
	expect(204, "DELETE"+sandbox, "")
	require.Equal(t, "not_found", expect(404, "GET"+sandbox, "").code())
	require.Equal(t, "not_found", expect(404, "GET /v1/nothing", "").code())
	require.Equal(t, "invalid_input", expect(405, "PUT /v1/sandboxes", "").code())
}

func TestHTTPBadRequests(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, "")
	sandbox := "/v1/sandboxes/" + n.shell().ID
	for path, bodies := range map[string][]string{
		"/v1/sandboxes": {
			`{`, `[]`, `{} {}`, `{"imagee": "shell"}`, `{"language_pack": "cobol"}`, `{"image": "shell", "template": "t"}`,
			`{"memory": "lots"}`, `{"memory": 512}`, `{"cpu": 0}`, `{"cpu": 999}`, `{"disk": "1Mi"}`, `{"ttl_seconds": -1}`, `{"pool": "p", "cpu": 2}`,
			`{"name": "Not/A/Label"}`, `{"name": "sb-mine"}`, `{"env": {"A=B": "c"}}`, `{"image": "user:hunter2@127.0.0.1/x"}`,
		},
		sandbox + "/exec": {
			``, `{"command": "a", "argv": ["a"]}`, `{"command": "a\u0000"}`, `{"command": "a", "timeout_ms": -1}`,
			`{"command": "` + strings.Repeat("a", 1<<20) + `"}`,
		},
		"/v1/pools": {
			`{"name": "p"}`, `{"name": "../p", "image": "shell"}`, `{"name": "p", "image": "shell", "replicas": -1}`,
			`{"name": "p", "image": "shell", "replicas": 1, "autoscale": {"max_warm": 1}}`,
		},
		sandbox + "/processes": {`{"command": "a", "stdin": "a", "open_stdin": true}`},
		sandbox + "/fork":      {`{"replicas": 0}`, `{"replicas": 100000}`, `{"replicas": "two"}`},
		"/v1/templates":        {`{"image": "shell"}`, `{"name": "t"}`, `{"name": "mitos-default-shell", "image": "shell"}`, `{"name": "t", "image": "shell", "init": [""]}`},
	} {
		for _, body := range bodies {
			r := n.call("", "POST "+path, body)
			assert.Equal(t, []any{400, "invalid_input"}, []any{r.status, r.code()}, "%s %.80s: %s", path, body, r.body)
			assert.NotContains(t, r.body, "hunter2")
		}
	}
	assert.Equal(t, 400, n.call("", "GET "+sandbox+"/dir?path=/tmp/100%", "").status)
	require.Len(t, n.ids(), 1)
}

func TestHTTPTokens(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, serverToken)
	mine := n.shell()
	child := mine.fork(1)[0]
	const hostname = `{"command": "hostname"}`

	for _, probe := range []string{"GET /healthz", "GET /readyz"} {
		assert.Equal(t, 200, n.call("", probe, "").status)
	}
	for _, token := range []string{"", "wrong", serverToken + "x", child.Token, mine.Token[:len(mine.Token)-1] + "!", strings.Replace(child.Token, child.ID, mine.ID, 1)} {
		for _, line := range []string{"GET /v1/sandboxes/" + mine.ID, "POST /v1/sandboxes/" + mine.ID + "/exec", "GET /v1/sandboxes", "GET /v1/nothing"} {
			r := n.call(token, line, hostname)
			assert.Equal(t, []any{401, "unauthorized"}, []any{r.status, r.code()}, "%s with %q", line, token)
		}
	}
	for _, line := range []string{"POST /v1/sandboxes", "GET /v1/templates", "GET /v1/metering", "GET /v1/sandboxes/unknown", "DELETE /v1/sandboxes/" + child.ID} {
		assert.Equal(t, 401, n.call(mine.Token, line, "").status, line)
	}
	assert.Equal(t, mine.ID+"\n", n.call(mine.Token, "POST /v1/sandboxes/"+mine.ID+"/exec", hostname).json["stdout"])
	assert.Equal(t, child.ID+"\n", n.call(child.Token, "POST /v1/exec", hostname).json["stdout"])
	assert.Equal(t, 200, n.call(child.Token, "POST /v1/exec/stream", hostname).status)
	assert.Equal(t, 401, n.call(serverToken, "POST /v1/exec", hostname).status)

	record, err := os.ReadFile(filepath.Join(mine.dir(), "sandbox.json"))
	require.NoError(t, err)
	for _, secret := range []string{serverToken, mine.Token} {
		assert.NotContains(t, n.Log()+string(record), secret)
	}
	mine.terminate()
	assert.Equal(t, 401, n.call(mine.Token, "POST /v1/exec", hostname).status)
}

func TestHTTPBrowsersAreRefusedWithoutAToken(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, "")
	for _, headers := range [][]string{
		{"Origin", "https://other.example"}, {"Origin", "null"}, {"Origin", "http://127.0.0.1:1"},
		{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Host", "rebound.example"},
	} {
		for _, line := range []string{"GET /v1/sandboxes", "POST /v1/sandboxes"} {
			assert.Equal(t, 403, n.call("", line, "", headers...).status, "%s with %s", line, headers)
		}
	}
	assert.Equal(t, 200, n.call("", "GET /v1/sandboxes", "", "Origin", n.URL, "Sec-Fetch-Site", "same-origin").status)
}

func TestHTTPHostPathsOverTCP(t *testing.T) {
	t.Parallel()
	offered, image := t.TempDir(), imageOf(t, v1.Config{}, oci.File("file", 0o644, "inside"))
	outside := oci.Layout(t, t.TempDir(), image)
	require.NoError(t, os.Symlink(outside, filepath.Join(offered, "link")))
	n := newWebNode(t, serverToken, "--image-dir", offered)

	for _, path := range []string{outside, offered + "/link", offered + "/../" + filepath.Base(outside), outside + ".missing"} {
		_, err := n.Create(t.Context(), api.CreateRequest{Image: path})
		require.Contains(t, requireCode(t, api.CodeInvalidInput, err).Remediation, "--image-dir")
		requireCode(t, api.CodeInvalidInput, n.build("t", path))
	}
	require.Equal(t, "inside", n.create(api.CreateRequest{Image: oci.Layout(t, filepath.Join(offered, "app"), image)}).sh("cat /file"))
}
