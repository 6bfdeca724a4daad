// Package kubeapi reaches a Kubernetes API server as the user does: by a kubeconfig, or from inside a pod.
//
// It leaves out client-go's typed clients, which would slow the start of every command.
package kubeapi

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"strings"
	"time"

	utilnet "k8s.io/apimachinery/pkg/util/net"
	"k8s.io/client-go/rest"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/util/version"
)

// patience is how long a cluster may take to say whether it serves mitos.
const patience = 3 * time.Second

// Server is an API server, with the caller's credentials.
type Server struct {
	// URL has no slash at its end.
	URL string
	// Namespace is the one to work in.
	Namespace string
	// HTTP adds the credentials to each request.
	HTTP *http.Client

	// otherwise ends a remedy, with the way to do without the cluster if there is one.
	otherwise string
}

// Find returns the server that is configured, or nil. It makes no request. Either argument may be empty, for the default.
func Find(kubeconfig, namespace string) (*Server, error) {
	return find(kubeconfig, namespace, ", or set MITOS_URL=local to use a daemon on this machine.")
}

func find(kubeconfig, namespace, otherwise string) (*Server, error) {
	s := &Server{otherwise: otherwise}
	config, configured, err := findConfig(kubeconfig)
	if err != nil {
		return nil, s.badConfig(err)
	} else if config == nil {
		return nil, nil
	}
	s.Namespace = cmp.Or(namespace, configured, "default")
	if api.CheckName(s.Namespace) != nil {
		return nil, api.Invalid("namespace", fmt.Sprintf("%.80q is not a DNS label", s.Namespace), "Correct --namespace, or the context's.")
	}
	address, _, err := rest.DefaultServerUrlFor(config)
	if err != nil {
		return nil, s.badConfig(err)
	}
	address.User = nil // errors quote the URL
	s.URL = strings.TrimSuffix(address.String(), "/")

	config.UserAgent = "mitos-go/" + version.String()
	// WebSockets need it, and a stream that nobody reads must not hold up the others.
	config.NextProtos = []string{"http/1.1"}
	transport, err := rest.TransportFor(config)
	if err != nil {
		return nil, s.badConfig(err)
	}
	// The transport would send the credentials to wherever a redirect points.
	s.HTTP = &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	return s, nil
}

// Require is Find for what works only on a cluster.
func Require(kubeconfig, namespace string) (*Server, error) {
	s, err := find(kubeconfig, namespace, ".")
	if s == nil && err == nil {
		err = api.Invalid("kubeconfig", "no cluster is configured", "Give --kubeconfig, or choose a context with `kubectl config use-context`.")
	}
	return s, err
}

// Close drops the connections that are kept for reuse.
func (s *Server) Close() { utilnet.CloseIdleConnectionsFor(s.HTTP.Transport) }

// ServesMitos asks whether the cluster has our kinds.
func (s *Server) ServesMitos(ctx context.Context) (bool, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// The time starts at the dial, since a credential plugin may first wait for the user to log in.
	timer := time.AfterFunc(patience, func() { cancel(s.unreachable(fmt.Sprintf("it did not answer within %s", patience))) })
	timer.Stop()
	defer timer.Stop()
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GetConn: func(string) { timer.Reset(patience) }})

	err := s.Get(ctx, "/apis/"+v1alpha1.GroupVersion.String(), &struct{}{})
	switch {
	case api.HasCode(err, api.CodeNotFound):
		return false, nil
	case api.HasCode(err, api.CodeUnauthorized), api.HasCode(err, api.CodeForbidden):
		api.AsError(err).Remediation = "Log in to the cluster again" + s.otherwise
	case api.HasCode(err, api.CodeRateLimited):
		api.AsError(err).Remediation = "Try again in a moment" + s.otherwise
	}
	return err == nil, err
}

// Open returns the reply to a GET, if that is a success.
func (s *Server) Open(ctx context.Context, path, accept string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.URL+path, nil)
	if err != nil {
		return nil, api.AsError(err)
	}
	request.Header.Set("Accept", accept)
	response, err := s.HTTP.Do(request)
	if err != nil {
		return nil, s.Broken(ctx, err)
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		return nil, s.refusal(response.StatusCode, ReadRefusal(response))
	}
	return response, nil
}

// Get reads an object, or a list.
func (s *Server) Get(ctx context.Context, path string, into any) error {
	response, err := s.Open(ctx, path, "application/json")
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(response.Body).Decode(into); err != nil {
		return s.Broken(ctx, err)
	}
	return nil
}

// Has reports whether an object exists. It asks for the metadata alone, so a Secret's values stay where they are.
func (s *Server) Has(ctx context.Context, path string) (bool, error) {
	response, err := s.Open(ctx, path, "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1")
	if api.HasCode(err, api.CodeNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	return true, response.Body.Close()
}
