// Package agentsandbox is the dialect for the clients of kubernetes-sigs/agent-sandbox. That project has a router, which
// forwards requests to a runtime server in each sandbox. This package answers for both on the host, so an image needs no such server.
package agentsandbox

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpauth"
)

const (
	headerID, headerNamespace, headerPort = "X-Sandbox-Id", "X-Sandbox-Namespace", "X-Sandbox-Port"

	defaultNamespace = "default"
	runtimePort      = "8888"
)

// Router is a server.Dialect. It takes every request that names a sandbox in its header.
func Router(gate server.Gate, next http.Handler) http.Handler {
	routed := gate.Serve(func(c server.Call) error { return route(c, gate.Service) }, fail)
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if request.Header.Get(headerID) == "" {
			next.ServeHTTP(w, request)
		} else {
			routed.ServeHTTP(w, request)
		}
	})
}

// RouterOnly is a server.Dialect for a listener that offers only the router and /healthz.
func RouterOnly(gate server.Gate, next http.Handler) http.Handler {
	rest := http.NewServeMux()
	rest.Handle("GET /healthz", next)
	rest.Handle("/", gate.Serve(func(server.Call) error {
		return api.Invalid("request", "it names no sandbox", "Send the header X-Sandbox-ID.")
	}, fail))
	return Router(gate, rest)
}

// Target returns the name and namespace of the sandbox that a request is for.
func Target(header http.Header) (name, namespace string) {
	return header.Get(headerID), cmp.Or(header.Get(headerNamespace), defaultNamespace)
}

// route answers a request for the runtime by itself, and proxies any other request to a port of the guest.
func route(c server.Call, sandboxes service.ExistingSandboxes) error {
	name, namespace := Target(c.Header)
	c.NoteSandbox(name)
	id, err := c.AdmitTo(name, httpauth.BearerToken(c.Header))
	if err = cmp.Or(err, api.CheckName(name), api.CheckName(namespace)); err != nil {
		return err
	}
	port := cmp.Or(c.Header.Get(headerPort), runtimePort)
	number, err := server.ParsePort(headerPort, port)
	if err != nil {
		return err
	}
	if id, err = find(c, sandboxes, id, namespace); err != nil {
		return err
	}
	c.NoteSandbox(id)
	guest, err := c.Guest(id)
	if err != nil {
		return err
	}
	first, rest, _ := strings.Cut(strings.TrimPrefix(c.URL.Path, "/"), "/")
	if handle := runtimeRoute(c.Method, first, rest); handle != nil && port == runtimePort {
		return handle(c, guest, rest)
	}
	return c.Proxy(guest, number, false)
}

// find returns the id of a sandbox. A sandbox's namespace is its org, or "default" if it has no org.
func find(c server.Call, sandboxes service.ExistingSandboxes, name, namespace string) (string, error) {
	// The operator must add the org to a name. For an API key, the service adds it.
	for _, candidate := range []string{name, name + api.OrgSeparator + namespace} {
		if found, err := sandboxes.Get(c.Context(), candidate); err == nil && cmp.Or(found.Org, defaultNamespace) == namespace {
			return found.ID, nil
		} else if err != nil && !api.HasCode(err, api.CodeNotFound) {
			return "", err
		}
	}
	return "", api.NewError(api.CodeNotFound, fmt.Sprintf("no sandbox %q", name), fmt.Sprintf("the caller has no sandbox of that name in the namespace %q", namespace),
		"Check X-Sandbox-ID and X-Sandbox-Namespace. An API key opens only the namespace of its org.")
}

// fail replies with the "detail" field that the router's clients read, and with mitos's own error beside it.
func fail(c server.Call, failure *api.Error) {
	if failure.Code == api.CodeUnauthorized {
		c.Writer().Header().Set("WWW-Authenticate", "Bearer")
	}
	detail := fmt.Sprintf("%s: %s. %s", failure.Message, failure.Cause, failure.Remediation)
	_ = c.Reply(server.StatusOf(failure.Code), map[string]any{"detail": detail, "error": failure}) // the caller may have gone
}
