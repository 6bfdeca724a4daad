// Package kubemock stands in for a Kubernetes API server, on loopback.
package kubemock

import (
	"crypto/tls"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// Discovery is the route that a client requests to learn whether a cluster serves mitos.
const Discovery = "GET /apis/mitos.run/v1alpha1"

// Server is a mock API server. It answers 404 until routes are added.
type Server struct {
	*http.ServeMux
	*httptest.Server
	// Kubeconfig is the path of a kubeconfig for the server, with the namespace "team" and the token "kube-token".
	// The server's certificate is in ca.crt, in the same folder.
	Kubeconfig string
}

// Start starts a Server and points KUBECONFIG at it. It also hides the user's own settings from the test.
func Start(t *testing.T) *Server {
	dir := t.TempDir()
	s := &Server{ServeMux: http.NewServeMux(), Kubeconfig: filepath.Join(dir, "config")}
	s.Server = httptest.NewUnstartedServer(s.ServeMux)
	s.TLS = &tls.Config{ClientAuth: tls.RequestClientCert, NextProtos: []string{"h2", "http/1.1"}}
	s.EnableHTTP2 = true
	s.StartTLS()
	t.Cleanup(s.Close)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "ca.crt"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}), 0o600))
	s.SetUser(t, "{token: kube-token}")
	for _, name := range []string{"MITOS_URL", "MITOS_API_KEY", "KUBERNETES_SERVICE_HOST"} {
		t.Setenv(name, "")
	}
	for _, name := range []string{"HOME", "MITOS_HOME", "MITOS_CONFIG_DIR"} {
		t.Setenv(name, dir)
	}
	t.Setenv("KUBECONFIG", s.Kubeconfig)
	return s
}

// SetUser rewrites the kubeconfig with other credentials, given as YAML.
func (s *Server) SetUser(t *testing.T, user string) {
	require.NoError(t, os.WriteFile(s.Kubeconfig, fmt.Appendf(nil, `apiVersion: v1
kind: Config
current-context: here
contexts: [{name: here, context: {cluster: mock, user: me, namespace: team}}]
clusters: [{name: mock, cluster: {server: %q, certificate-authority: ca.crt}}]
users: [{name: me, user: %s}]
`, s.URL, user), 0o600))
}

// Reply makes a route answer with a status, and a value as JSON.
func (s *Server) Reply(pattern string, status int, value any) {
	s.HandleFunc(pattern, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		_ = json.NewEncoder(w).Encode(value)
	})
}
