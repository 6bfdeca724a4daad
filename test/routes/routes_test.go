// Package routes tests that the Go client and both SDKs have a method for every operation in api/openapi.yaml.
// It needs no VM, no Python and no Node.
package routes

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"mitos.run/mitos/api"
)

// excuse lets some clients lack a method for an operation.
type excuse struct {
	operation string
	clients   []string
	reason    string
}

var (
	allClients = []string{"Go", "Python", "TypeScript"}
	bothSDKs   = []string{"Python", "TypeScript"}
)

var excuses = []excuse{
	{"health", allClients, "it is for a supervisor's or a load balancer's probe"},
	{"readiness", allClients, "it is for a supervisor's or a load balancer's probe"},
	{"metrics", allClients, "it is for Prometheus"},
	{"describe", allClients, "it returns the document that the clients are made from"},
	{"execByToken", allClients, "a client knows its sandbox's id, so it uses exec"},
	{"execStreamByToken", allClients, "a client knows its sandbox's id, so it uses execStream"},
	{"terminalByToken", allClients, "a client knows its sandbox's id, so it uses terminal or startProcess"},
	{"proxyPort", []string{"Go"}, "Sandbox.Tunnel reaches a port with any protocol, including HTTP"},
	{"terminateSandbox", bothSDKs, "terminate uses finishSandbox, which does the same and also returns the last commit"},
	{"terminal", bothSDKs, "it needs a WebSocket library; the SDKs open a terminal with startProcess"},
	{"tunnelPort", bothSDKs, "it needs a WebSocket library; the SDKs reach HTTP servers with proxyPort"},
	{"check", bothSDKs, "it is the operator's maintenance of a node's store, for which there is the CLI"},
	{"collect", bothSDKs, "it is the operator's maintenance of a node's store, for which there is the CLI"},
}

func TestEveryRouteHasAMethodInEachClient(t *testing.T) {
	routes := loadRoutes(t)
	used := map[string][]string{
		"Go":         goOperations(t, routes),
		"Python":     python.operations(t),
		"TypeScript": typeScript.operations(t),
	}
	for _, problem := range compare(slices.Sorted(maps.Keys(routes)), used, excuses) {
		t.Error(problem)
	}
}

func TestCompareReportsGapsAndStaleExcuses(t *testing.T) {
	operations := []string{"covered", "missing", "excused", "unexplained"}
	used := map[string][]string{"Go": {"covered"}}
	assert.Equal(t, []string{
		"covered: the Go client has a method, so remove its excuse",
		"deleted: the API has no such operation, so remove its excuse",
		"unexplained: its excuse gives no reason",
		"excused: its excuse names the unknown client Ruby",
		"missing: the Go client has no method; add a method, or an excuse with a reason",
	}, compare(operations, used, []excuse{
		{"covered", []string{"Go"}, "a reason"},
		{"deleted", []string{"Go"}, "a reason"},
		{"unexplained", []string{"Go"}, ""},
		{"excused", []string{"Go", "Ruby"}, "a reason"},
	}))
}

// loadRoutes maps each operation's id to its method and path, such as "GET /v1/sandboxes/{id}".
func loadRoutes(t *testing.T) map[string]string {
	var document struct {
		Paths map[string]map[string]any
	}
	require.NoError(t, yaml.Unmarshal(api.OpenAPI, &document))
	routes := map[string]string{}
	for path, item := range document.Paths {
		delete(item, "parameters")
		for method, operation := range item {
			id := operation.(map[string]any)["operationId"].(string)
			require.NotContains(t, routes, id, "two operations have the same id")
			routes[id] = strings.ToUpper(method) + " " + path
		}
	}
	return routes
}

// compare lists the operations that a client lacks without an excuse, and the excuses that no longer apply.
// used maps each client to the operations that it calls.
func compare(operations []string, used map[string][]string, excuses []excuse) (problems []string) {
	report := func(operation, format string, args ...any) {
		problems = append(problems, operation+": "+fmt.Sprintf(format, args...))
	}
	excused := map[string][]string{}
	for _, e := range excuses {
		if !slices.Contains(operations, e.operation) {
			report(e.operation, "the API has no such operation, so remove its excuse")
		}
		if e.reason == "" {
			report(e.operation, "its excuse gives no reason")
		}
		for _, client := range e.clients {
			excused[client] = append(excused[client], e.operation)
			if calls, known := used[client]; !known {
				report(e.operation, "its excuse names the unknown client %s", client)
			} else if slices.Contains(calls, e.operation) {
				report(e.operation, "the %s client has a method, so remove its excuse", client)
			}
		}
	}
	for _, client := range slices.Sorted(maps.Keys(used)) {
		for _, operation := range operations {
			if !slices.Contains(used[client], operation) && !slices.Contains(excused[client], operation) {
				report(operation, "the %s client has no method; add a method, or an excuse with a reason", client)
			}
		}
	}
	return problems
}
