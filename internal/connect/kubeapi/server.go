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

// discoveryTimeout is how long a cluster may take to say whether it serves mitos.
const discoveryTimeout = 3 * time.Second

// Server is an API server, with the caller's credentials.
type Server struct {
	// URL has no slash at its end.
	URL string
	// Namespace is the namespace to work in.
	Namespace string
	// HTTP adds the credentials to each request.
	HTTP *http.Client

	// remedyEnd is appended to remedies. It is a full stop, or a clause that says how to do without the cluster.
	remedyEnd string
}

// Find returns the server that is configured, or nil. It makes no request. Either argument may be empty, for the default.
func Find(kubeconfig, namespace string) (*Server, error) {
	return find(kubeconfig, namespace, ", or set MITOS_URL=local to use a daemon on this machine.")
}

func find(kubeconfig, namespace, remedyEnd string) (*Server, error) {
	s := &Server{remedyEnd: remedyEnd}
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
	// WebSockets need HTTP/1.1. Also, under HTTP/2 a stream that nobody reads could hold up the others.
	config.NextProtos = []string{"http/1.1"}
	transport, err := rest.TransportFor(config)
	if err != nil {
		return nil, s.badConfig(err)
	}
	// The transport would send the credentials to wherever a redirect points.
	s.HTTP = &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	return s, nil
}

// Require is like Find, for a command that works only on a cluster. It fails if no cluster is configured.
func Require(kubeconfig, namespace string) (*Server, error) {
	s, err := find(kubeconfig, namespace, ".")
	if s == nil && err == nil {
		err = api.Invalid("kubeconfig", "no cluster is configured", "Give --kubeconfig, or choose a context with `kubectl config use-context`.")
	}
	return s, err
}

// Close drops the connections that are kept for reuse.
func (s *Server) Close() { utilnet.CloseIdleConnectionsFor(s.HTTP.Transport) }

// ServesMitos reports whether the cluster has the mitos CRDs.
func (s *Server) ServesMitos(ctx context.Context) (bool, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// The time starts at the dial, since a credential plugin may first wait for the user to log in.
	timer := time.AfterFunc(discoveryTimeout, func() { cancel(s.unreachable(fmt.Sprintf("it did not answer within %s", discoveryTimeout))) })
	timer.Stop()
	defer timer.Stop()
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GetConn: func(string) { timer.Reset(discoveryTimeout) }})

	err := s.Get(ctx, "/apis/"+v1alpha1.GroupVersion.String(), &struct{}{})
	switch {
	case api.HasCode(err, api.CodeNotFound):
		return false, nil
	case api.HasCode(err, api.CodeUnauthorized), api.HasCode(err, api.CodeForbidden):
		api.AsError(err).Remediation = "Log in to the cluster again" + s.remedyEnd
	case api.HasCode(err, api.CodeRateLimited):
		api.AsError(err).Remediation = "Try again in a moment" + s.remedyEnd
	}
	return err == nil, err
}

// Open sends a GET, and returns the response if its status is 200.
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

// Has reports whether an object exists. It asks only for the metadata, so a Secret's values are never fetched.
func (s *Server) Has(ctx context.Context, path string) (bool, error) {
	response, err := s.Open(ctx, path, "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1")
	if api.HasCode(err, api.CodeNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	return true, response.Body.Close()
}
