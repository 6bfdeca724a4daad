package kubeapi

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"mitos.run/mitos/api"
)

func (s *Server) badConfig(err error) error {
	return api.Invalid("kubeconfig", err.Error(), "Correct the kubeconfig, or name another with --kubeconfig or KUBECONFIG"+s.remedyEnd)
}

func (s *Server) unreachable(cause string) error {
	return api.NewError(api.CodeUnreachable, "cannot reach the cluster at "+s.URL, cause,
		"Choose a cluster that answers, with --kubeconfig or `kubectl config use-context`"+s.remedyEnd)
}

// Broken explains the error of a request that got no complete response.
func (s *Server) Broken(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	return s.unreachable(err.Error())
}

// ReadRefusal returns up to 1 MiB of a failed response's body.
func ReadRefusal(response *http.Response) []byte {
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<20)) // if the read fails, the status is enough
	return body
}

// describe words a failed response. It takes the message from a Kubernetes Status object, or from plain text.
func describe(status int, body []byte) string {
	reply := struct{ Message string }{}
	if json.Unmarshal(body, &reply) != nil {
		reply.Message = strings.Join(strings.Fields(string(body)), " ")
	}
	return fmt.Sprintf("it answered %d: %.400s", status, cmp.Or(reply.Message, http.StatusText(status)))
}

func (s *Server) refusal(status int, body []byte) error {
	cause := describe(status, body)
	switch status {
	case http.StatusUnauthorized:
		return api.NewError(api.CodeUnauthorized, "the cluster at "+s.URL+" does not accept your credentials", cause, "Log in to the cluster again.")
	case http.StatusForbidden:
		return api.NewError(api.CodeForbidden, "the cluster does not allow this", cause, "Ask the cluster's administrator for that permission.")
	case http.StatusNotFound:
		return api.NewError(api.CodeNotFound, "the cluster has no such object", cause, "Check the name and the namespace.")
	case http.StatusTooManyRequests:
		return api.NewError(api.CodeRateLimited, "the cluster's API server is busy", cause, "Try again in a moment.")
	}
	return s.unreachable(cause)
}

// GatewayRefusal explains a failure that came from the API server, for a request that was meant for the mitos gateway.
// An empty namespace means that the request was for all namespaces.
func (s *Server) GatewayRefusal(namespace string, status int, body []byte) error {
	switch status {
	case http.StatusUnauthorized, http.StatusTooManyRequests:
		return s.refusal(status, body)
	case http.StatusForbidden:
		remedy := "Ask for the ClusterRole mitos-user in all namespaces, by a ClusterRoleBinding."
		if namespace != "" {
			remedy = fmt.Sprintf("Ask for the ClusterRole mitos-user in the namespace %s, or choose another namespace.", namespace)
		}
		return api.NewError(api.CodeForbidden, "the cluster does not allow this", describe(status, body), remedy)
	}
	return api.NewError(api.CodeUnreachable, "the cluster at "+s.URL+" cannot reach the gateway of mitos", describe(status, body),
		"See `kubectl get apiservice v1."+api.GatewayGroup+"` and `mitos doctor`"+s.remedyEnd)
}
