package gateway

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"mitos.run/mitos/api"
)

func TestEachRouteNeedsTheRBACRightsOfItsObject(t *testing.T) {
	const read, use, build = api.ScopeRead, api.ScopeSandboxes, api.ScopeTemplates
	for _, c := range []struct {
		route  string
		scope  api.Scope
		rights string
	}{
		{"GET /v1/sandboxes", read, "list sandboxes"},
		{"GET /v1/sandboxes/{id}", read, "get sandboxes"},
		{"POST /v1/sandboxes", use, "create sandboxes"},
		{"DELETE /v1/sandboxes/{id}", use, "delete sandboxes"},
		{"POST /v1/sandboxes/{id}/terminate", use, "delete sandboxes"},
		{"DELETE /v1/sandboxes/{id}/files", use, "create sandboxes/exec"},
		{"GET /v1/sandboxes/{id}/pty", use, "create sandboxes/exec"},
		{"/v1/sandboxes/{id}/ports/{port}/{rest...}", use, "create sandboxes/exec"},
		{"POST /v1/sandboxes/{id}/fork", use, "create sandboxes, create sandboxes/exec"},
		{"GET /v1/workspaces/{name}/revisions/{revision}/archive", use, "create workspaces/files"},
		{"DELETE /v1/workspaces/{name}", use, "delete workspaces"},
		{"POST /v1/pulls", build, "create sandboxtemplates, update sandboxtemplates, create sandboxpools"},
		{"POST /v1/pools/{name}/scale", build, "update sandboxpools"},
		{"GET /v1/keys", api.ScopeKeys, "create apikeys"},
		{"", read, "list sandboxes"},
	} {
		var rights []string
		for _, right := range rightsFor(c.route, c.scope) {
			rights = append(rights, strings.TrimSuffix(right.Verb+" "+right.Resource+"/"+right.Subresource, "/"))
		}
		assert.Equal(t, c.rights, strings.Join(rights, ", "), c.route)
	}
}
