package client

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/kubemock"
)

func startCluster(t *testing.T) *kubemock.Server {
	cluster := kubemock.Start(t)
	cluster.Reply(kubemock.Discovery, http.StatusOK, struct{}{})
	return cluster
}

// listRequest returns the request that List makes.
func listRequest(t *testing.T, cluster *kubemock.Server, options Options) *http.Request {
	requests := make(chan *http.Request, 1)
	cluster.HandleFunc("/apis/gateway.mitos.run/", func(w http.ResponseWriter, r *http.Request) {
		requests <- r
		fmt.Fprintln(w, "{}")
	})
	c, err := New(t.Context(), options)
	require.NoError(t, err)
	defer c.Close()
	_, err = c.List(t.Context())
	require.NoError(t, err)
	return <-requests
}

func requireError(t *testing.T, err error, code api.Code, words ...string) {
	t.Helper()
	require.True(t, api.HasCode(err, code), "%v", err)
	for _, word := range words {
		require.Contains(t, api.AsError(err).Explain(), word)
	}
}

func TestNamespaceOfACluster(t *testing.T) {
	for namespace, options := range map[string]Options{"team": {}, "other": {Namespace: "other"}, "": {Namespace: "other", AllNamespaces: true}} {
		assert.Equal(t, api.GatewayPath(namespace)+"/v1/sandboxes", listRequest(t, startCluster(t), options).URL.Path)
	}
	_, err := New(t.Context(), Options{Namespace: "../x"})
	requireError(t, err, api.CodeInvalidInput, "DNS label")
}

func TestOnlyAnExplicitTokenGoesToACluster(t *testing.T) {
	for _, explicit := range []string{"", "explicit"} {
		cluster := startCluster(t)
		t.Setenv("MITOS_API_KEY", "of-another-server")
		request := listRequest(t, cluster, Options{Token: explicit})
		assert.Equal(t, "Bearer kube-token", request.Header.Get("Authorization"))
		assert.Equal(t, explicit, request.Header.Get(api.TokenHeader))
	}
}

func TestClientCertificate(t *testing.T) {
	cluster := startCluster(t)
	key, err := x509.MarshalPKCS8PrivateKey(cluster.TLS.Certificates[0].PrivateKey)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(cluster.Kubeconfig+".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	cluster.SetUser(t, "{client-certificate: ca.crt, client-key: config.key}")
	assert.Len(t, listRequest(t, cluster, Options{}).TLS.PeerCertificates, 1)
}

func TestCredentialPluginMayOutlastTheDiscoveryTimeout(t *testing.T) {
	cluster := startCluster(t)
	const version = "client.authentication.k8s.io/v1"
	script := fmt.Sprintf(`sleep 3.2; echo '{"apiVersion": %q, "kind": "ExecCredential", "status": {"token": "fresh"}}'`, version)
	cluster.SetUser(t, fmt.Sprintf("{exec: {apiVersion: %s, interactiveMode: Never, command: sh, args: [-c, %q]}}", version, script))
	assert.Equal(t, "Bearer fresh", listRequest(t, cluster, Options{}).Header.Get("Authorization"))
}

func TestKubeconfigAsWindowsSavesIt(t *testing.T) {
	for _, encode := range []func(string) (string, error){
		unicode.UTF8BOM.NewEncoder().String,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String,
		unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String,
	} {
		cluster := startCluster(t)
		clean, err := os.ReadFile(cluster.Kubeconfig)
		require.NoError(t, err)
		saved, err := encode(strings.ReplaceAll(string(clean), "\n", "\r\n"))
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(cluster.Kubeconfig, []byte(saved), 0o600))
		assert.Equal(t, "Bearer kube-token", listRequest(t, cluster, Options{}).Header.Get("Authorization"))
	}
}

func TestFirstKubeconfigWins(t *testing.T) {
	cluster := startCluster(t)
	first := filepath.Join(t.TempDir(), "first")
	require.NoError(t, os.WriteFile(first, []byte("users: [{name: me, user: {token: first}}]"), 0o600))
	t.Setenv("KUBECONFIG", "/missing:"+first+"::"+cluster.Kubeconfig)
	assert.Equal(t, "Bearer first", listRequest(t, cluster, Options{}).Header.Get("Authorization"))
}

func TestBadKubeconfig(t *testing.T) {
	cluster := startCluster(t)
	_, err := Choose(t.Context(), Options{Kubeconfig: "/missing"})
	requireError(t, err, api.CodeInvalidInput, "/missing")
	for _, text := range []string{"[", "current-context: gone"} {
		require.NoError(t, os.WriteFile(cluster.Kubeconfig, []byte(text), 0o600))
		_, err = Choose(t.Context(), Options{})
		requireError(t, err, api.CodeInvalidInput, "MITOS_URL=local")
	}
}

func TestChoosingAServerThatIsNotACluster(t *testing.T) {
	for why, prepare := range map[string]func(){
		"does not serve mitos":     func() { kubemock.Start(t) },
		"no cluster is configured": func() { startCluster(t); t.Setenv("KUBECONFIG", os.DevNull) },
		"chosen by its URL":        func() { startCluster(t); t.Setenv("MITOS_URL", Local) },
	} {
		prepare()
		choice, err := Choose(t.Context(), Options{AllNamespaces: true})
		require.NoError(t, err)
		assert.Equal(t, &Choice{address: Local}, choice)
		_, err = Choose(t.Context(), Options{Namespace: "team"})
		requireError(t, err, api.CodeInvalidInput, why)
	}
}

func TestClusterThatDoesNotAnswer(t *testing.T) {
	fails := func(code api.Code) {
		_, err := New(t.Context(), Options{})
		requireError(t, err, code, "cluster", "MITOS_URL=local")
	}
	kubemock.Start(t).HandleFunc("/", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	fails(api.CodeUnreachable)
	kubemock.Start(t).Close()
	fails(api.CodeUnreachable)
	for status, code := range map[int]api.Code{401: api.CodeUnauthorized, 403: api.CodeForbidden, 500: api.CodeUnreachable} {
		kubemock.Start(t).Reply("/", status, struct{}{})
		fails(code)
	}
}

func TestAPIServerErrorsGetOurCodes(t *testing.T) {
	for status, code := range map[int]api.Code{
		401: api.CodeUnauthorized, 403: api.CodeForbidden, 429: api.CodeRateLimited,
		302: api.CodeUnreachable, 404: api.CodeUnreachable, 502: api.CodeUnreachable, 503: api.CodeUnreachable, 504: api.CodeUnreachable,
	} {
		cluster := startCluster(t)
		sandboxes := api.GatewayPath("team") + "/v1/sandboxes/"
		cluster.Reply(sandboxes+"status/", status, map[string]any{"kind": "Status", "code": status, "message": "the reason"})
		cluster.HandleFunc(sandboxes+"text/", func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/elsewhere")
			http.Error(w, "the reason", status)
		})
		cluster.Reply(sandboxes+"ours/", status, api.ErrorResponse{Error: api.NewError(api.CodeNoCapacity, "", "", "")})
		c, err := New(t.Context(), Options{})
		require.NoError(t, err)
		for _, id := range []string{"status", "text"} {
			requireError(t, c.Sandbox(id).Logs(t.Context(), io.Discard), code, "the reason")
			_, err = c.Sandbox(id).Terminal(t.Context(), Terminal{})
			requireError(t, err, code, "the reason")
		}
		if status == http.StatusForbidden {
			requireError(t, err, code, "mitos-user in the namespace team")
		}
		requireError(t, c.Sandbox("ours").Logs(t.Context(), io.Discard), api.CodeNoCapacity)
	}
}

func TestWebSocketThroughACluster(t *testing.T) {
	cluster := startCluster(t)
	cluster.HandleFunc(api.GatewayPath("team")+"/v1/sandboxes/a/pty", func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, nil)
		if !assert.NoError(t, err) {
			return
		}
		defer conn.CloseNow() //nolint:errcheck // the client may have gone
		exit, _ := json.Marshal(api.Event{Type: api.EventExit, Exit: &api.Exit{ExitCode: 7}})
		assert.NoError(t, conn.Write(r.Context(), websocket.MessageBinary, []byte(r.Header.Get("Authorization")+" "+r.Header.Get(api.TokenHeader))))
		assert.NoError(t, conn.Write(r.Context(), websocket.MessageText, exit))
		<-conn.CloseRead(r.Context()).Done()
	})
	c, err := New(t.Context(), Options{Token: "own"})
	require.NoError(t, err)
	keys, keyboard := io.Pipe()
	defer keyboard.Close()
	var screen strings.Builder
	exit, err := c.Sandbox("a").Terminal(t.Context(), Terminal{Keys: keys, Screen: &screen})
	require.NoError(t, err)
	assert.Equal(t, 7, exit.ExitCode)
	assert.Equal(t, "Bearer kube-token own", screen.String())
}
