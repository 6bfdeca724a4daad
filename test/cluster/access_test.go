//go:build cluster

package cluster

import (
	"crypto/tls"
	"encoding/base64"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

func connect(t *testing.T, options client.Options) *client.Client {
	t.Helper()
	c, err := client.New(t.Context(), options)
	require.NoError(t, err)
	t.Cleanup(c.Close)
	return c
}

func TestCallersActUnderTheirOwnRBAC(t *testing.T) {
	s, elsewhere := newSpace(t, emulating), newSpace(t, emulating)
	ctx, editing, probe := t.Context(), s.user("editor", "edit"), api.ExecRequest{Command: "true"}
	editor, viewer := connect(t, client.Options{Kubeconfig: editing}), connect(t, client.Options{Kubeconfig: s.user("viewer", "view")})
	var made api.Sandbox
	s.eventually(func(c *assert.CollectT) {
		var err error
		made, err = editor.Create(ctx, api.CreateRequest{Image: "shell", Name: "mine"})
		assert.NoError(c, err)
	})
	assert.Equal(t, "mitos-default-shell", s.field("sandbox/mine", ".spec.source.poolRef.name"))

	t.Run("a viewer", func(t *testing.T) {
		listed, err := viewer.List(ctx)
		require.NoError(t, err)
		assert.Len(t, listed, 1)
		_, err = viewer.Sandbox("mine").Exec(ctx, probe)
		requireCode(t, api.CodeForbidden, err)
		// These requests are GETs, which the API server lets through. The gateway must refuse them.
		_, err = viewer.Sandbox("mine").ReadDir(ctx, "/")
		assert.Contains(t, requireCode(t, api.CodeForbidden, err), "sandboxes/exec")
		_, err = viewer.Sandbox("mine").Terminal(ctx, client.Terminal{Keys: strings.NewReader("")})
		requireCode(t, api.CodeForbidden, err)
	})
	t.Run("another namespace", func(t *testing.T) {
		_, err := connect(t, client.Options{Kubeconfig: editing, Namespace: elsewhere.name}).List(ctx)
		requireCode(t, api.CodeForbidden, err)
		_, err = connect(t, client.Options{Kubeconfig: editing, AllNamespaces: true}).List(ctx)
		requireCode(t, api.CodeForbidden, err)
		assert.Contains(t, s.run("mitos", "sandbox", "ls", "-A"), made.ID)

		s.await("sandbox/mine", ".status.phase", "Ready")
		origin := `{"id": "` + made.ID + `", "node": "` + s.field("sandbox/mine", ".status.node") + `"}`
		elsewhere.apply(object("Sandbox", "copy, annotations: {mitos.run/origin: '"+origin+"'}", "source: {poolRef: {name: p}}"))
		elsewhere.await("sandbox/copy", ".status.phase", "Lost")
		for _, id := range []string{made.ID, "copy"} {
			_, err = elsewhere.Sandbox(id).Exec(ctx, probe)
			require.Error(t, err)
		}
		elsewhere.kubectl("delete", "sandbox/copy")
		s.sh("mine", "true")
	})
	t.Run("tokens", func(t *testing.T) {
		_, err := editor.CreateKey(ctx, api.KeyRequest{})
		requireCode(t, api.CodeForbidden, err)
		key, err := s.CreateKey(ctx, api.KeyRequest{Quota: api.Quota{MaxSandboxes: 1}})
		require.NoError(t, err)
		keyed := connect(t, client.Options{URL: s.gateway(), Token: key.Token})
		own, err := keyed.Create(ctx, api.CreateRequest{Image: "shell"})
		require.NoError(t, err)
		s.kubectl("get", "sandbox/"+own.ID)
		_, err = keyed.Create(ctx, api.CreateRequest{Image: "shell"})
		requireCode(t, api.CodeQuotaExceeded, err)
		_, err = keyed.Create(ctx, api.CreateRequest{Pool: "none"})
		requireCode(t, api.CodeQuotaExceeded, err) // the quota is checked before the pool is looked up
		require.NoError(t, s.RevokeKey(ctx, key.ID))
		_, err = keyed.List(ctx)
		requireCode(t, api.CodeUnauthorized, err)

		token, _ := base64.StdEncoding.DecodeString(s.field("secret/mine-sandbox-token", ".data.token"))
		assert.Equal(t, made.Token, string(token))
		bearer := connect(t, client.Options{URL: s.gateway(), Token: made.Token})
		_, err = bearer.Sandbox("mine").Exec(ctx, probe)
		require.NoError(t, err)
		_, err = bearer.Sandbox(own.ID).Exec(ctx, probe)
		requireCode(t, api.CodeUnauthorized, err)
	})
	t.Run("only the API server may name a user", func(t *testing.T) {
		unverifying := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
		secure := strings.NewReplacer("http:", "https:", ":8080", ":8443").Replace(s.gateway())
		for _, url := range []string{s.gateway() + "/v1/sandboxes", secure + "/v1/sandboxes", secure + api.GatewayPath(s.name) + "/v1/sandboxes"} {
			request, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
			request.Header = http.Header{"X-Remote-User": {"anybody"}, "X-Remote-Group": {"system:masters"}}
			response, err := unverifying.Do(request)
			require.NoError(t, err)
			response.Body.Close()
			assert.Equal(t, http.StatusUnauthorized, response.StatusCode, url)
		}
	})
	t.Run("inside a pod", func(t *testing.T) {
		s.kubectl("create", "serviceaccount", "agent")
		s.kubectl("create", "rolebinding", "agent", "--clusterrole", "mitos-user", "--serviceaccount", s.name+":agent")
		s.apply(plainPod("agent", "serviceAccountName: agent", "image: mitos-forkd:ci, command: [mitos, sandbox, exec, mine, 'echo from $((6 * 7))']"))
		s.await("pod/agent", ".status.phase", "Succeeded")
		assert.Equal(t, "from 42", s.kubectl("logs", "agent"))
	})
	t.Run("the controller", func(t *testing.T) {
		const as = "--as=system:serviceaccount:mitos:mitos-controller"
		for _, args := range [][]string{{"get", "secrets"}, {"exec", "agent", "--", "true"}, {"delete", "pod/agent"}, {"create", "secret", "generic", "any"}} {
			output, err := s.try("", append([]string{as, "-n", s.name}, args...)...)
			require.Error(t, err, args)
			assert.Regexp(t, "(?i)forbidden|denied|completed pod", output)
		}
	})
}

func TestCertificatesAreRenewed(t *testing.T) {
	s := newSpace(t, emulating)
	assert.Regexp(t, `(?s)ok +pki-secrets.*psa-privileged`, s.doctor())
	// Deleting the authority forces a renewal. Unlike an expiry, it also brings a new authority, which no connection trusts yet.
	old := s.cluster("-n", "mitos", "get", "secret/mitos-forkd-tls", "-o", "jsonpath={.data}")
	s.cluster("-n", "mitos", "delete", "secret/mitos-ca")
	s.eventually(func(c *assert.CollectT) {
		assert.NotEqual(c, old, s.cluster("-n", "mitos", "get", "secret/mitos-forkd-tls", "-o", "jsonpath={.data}"))
	})
	// Only the controller restarts, so the nodes must pick up their new certificates while they run.
	s.cluster("-n", "mitos", "delete", "pods", "-l", "app.kubernetes.io/component=controller")
	s.awaitInstall()
	s.eventually(func(c *assert.CollectT) {
		_, err := s.BuildTemplate(t.Context(), api.TemplateRequest{Name: "t", TemplateSpec: api.TemplateSpec{Image: "shell"}})
		require.NoError(c, err)
		_, err = s.PushTemplate(t.Context(), "t", api.PushRequest{})
		require.NoError(c, err)
		assert.Equal(c, "node-a node-b", s.field("sandboxtemplate/t", ".status.nodes[*]"))
	})
}

// doctor returns the output of `mitos doctor`. It ignores the exit code, because the checks of the test's own machine may fail.
func (s *space) doctor() string {
	cmd := s.program("mitos", "doctor", "-n", "mitos")
	cmd.Env = append(os.Environ(), "MITOS_HOME="+s.t.TempDir())
	output, _ := cmd.CombinedOutput()
	return string(output)
}
