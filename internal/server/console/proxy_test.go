package console

import (
	"context"
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/test/kubemock"
)

func startProxy(t *testing.T, relay http.HandlerFunc) (url, secret string) {
	web := httptest.NewUnstartedServer(nil)
	proxy := NewProxy(web.Listener.Addr().String(), relay)
	web.Config.Handler = proxy
	web.Start()
	t.Cleanup(web.Close)
	url, secret, _ = strings.Cut(proxy.Link(), Path+"#secret=")
	return url, secret
}

func send(t *testing.T, method, url string, header http.Header) (status int, body string) {
	request, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	require.NoError(t, err)
	request.Header, request.Host = header, header.Get("Host")
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return response.StatusCode, string(content)
}

func TestTheProxyServesOnlyItsOwnPage(t *testing.T) {
	var relayed atomic.Bool
	url, secret := startProxy(t, func(http.ResponseWriter, *http.Request) { relayed.Store(true) })
	for _, c := range []struct {
		name, route, header, value string
		status                     int
	}{
		{"its own page", "GET /v1/sandboxes", "Origin", url, http.StatusOK},
		{"a forwarded port", "GET /v1/sandboxes", "Host", "localhost:1", http.StatusOK},
		{"no secret", "GET /v1/sandboxes?secret=" + secret, "Authorization", "", http.StatusUnauthorized},
		{"a wrong secret", "POST /v1/sandboxes/a/terminate", "Authorization", "Bearer wrong", http.StatusUnauthorized},
		{"a rebound name", "GET /v1/sandboxes", "Host", "rebound.example", http.StatusForbidden},
		{"another site", "POST /v1/sandboxes/a/terminate", "Origin", "https://site.example", http.StatusForbidden},
		{"another port's page", "GET /v1/sandboxes/a/pty", "Origin", "http://127.0.0.1:1", http.StatusForbidden},
		{"keys", "POST /v1/keys", "Origin", url, http.StatusNotFound},
		{"a guest's page", "GET /v1/sandboxes/a/ports/80/", "Origin", url, http.StatusNotFound},
		{"a route that hides in a name", "GET /v1/sandboxes/a%2Fports%2F80/network", "Origin", url, http.StatusNotFound},
		{"a way up", "GET /v1/sandboxes/%2E%2E/network", "Origin", url, http.StatusNotFound},
		{"a file beside the page's", "GET /console/..%2Fproxy.go", "Origin", url, http.StatusNotFound},
	} {
		method, path, _ := strings.Cut(c.route, " ")
		header := http.Header{"Authorization": {"Bearer " + secret}}
		header.Set(c.header, c.value)
		status, _ := send(t, method, url+path, header)
		assert.Equal(t, c.status, status, c.name)
		assert.Equal(t, c.status == http.StatusOK, relayed.Swap(false), c.name)
	}
}

func TestTheProxyReachesAClusterOverTLSAsTheUser(t *testing.T) {
	cluster, gateway, seen := kubemock.Start(t), api.GatewayPath("team"), make(chan http.Header, 1)
	cluster.Reply(kubemock.Discovery, http.StatusOK, struct{}{})
	cluster.Reply(gateway+"/v1/pools", http.StatusForbidden, map[string]string{"message": "no right"})
	cluster.HandleFunc(gateway+"/v1/sandboxes/a/pty", func(w http.ResponseWriter, request *http.Request) {
		seen <- request.Header
		if conn, err := websocket.Accept(w, request, &websocket.AcceptOptions{Subprotocols: []string{api.SocketProtocol}}); assert.NoError(t, err) {
			defer conn.Close(websocket.StatusNormalClosure, "")
			assert.NoError(t, conn.Write(context.Background(), websocket.MessageBinary, []byte(request.URL.RawQuery)))
		}
	})
	server, err := client.New(t.Context(), client.Options{})
	require.NoError(t, err)
	defer server.Close()
	url, secret := startProxy(t, server.Relay)

	conn, _, err := websocket.Dial(t.Context(), url+"/v1/sandboxes/a/pty?cols=9", &websocket.DialOptions{ //nolint:bodyclose // Dial does
		Subprotocols: []string{api.SocketProtocol, api.SocketTokenPrefix + base64.RawURLEncoding.EncodeToString([]byte(secret))},
		HTTPHeader:   http.Header{"Origin": {url}, "Cookie": {"a=b"}, "Impersonate-User": {"admin"}},
	})
	require.NoError(t, err)
	defer conn.Close(websocket.StatusNormalClosure, "")
	_, query, err := conn.Read(t.Context())
	require.NoError(t, err)
	assert.Equal(t, "cols=9", string(query))
	header := <-seen
	assert.Equal(t, "Bearer kube-token", header.Get("Authorization"))
	assert.Equal(t, api.SocketProtocol, header.Get("Sec-WebSocket-Protocol"))
	assert.Empty(t, header.Get("Origin")+header.Get("Cookie")+header.Get("Impersonate-User"))

	status, body := send(t, http.MethodGet, url+"/v1/pools", http.Header{"Authorization": {"Bearer " + secret}})
	assert.Equal(t, http.StatusForbidden, status)
	assert.Contains(t, body, "Ask for the ClusterRole mitos-user")
}
