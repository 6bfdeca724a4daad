package console

import (
	"crypto/rand"
	"encoding/json"
	"net/http"
	"path"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
)

// Relay passes a request on to a server, with the user's credentials. If it fails, it has written nothing.
type Relay func(http.ResponseWriter, *http.Request) error

// Proxy serves the console on a loopback address, to whoever has its link.
type Proxy struct {
	host, secret string
	handler      http.Handler
}

// NewProxy returns one for a listener at host, which includes the port.
func NewProxy(host string, relay Relay) *Proxy {
	p, routes := &Proxy{host: host, secret: rand.Text()}, http.NewServeMux()
	// Only what the page calls is passed on. So the link issues no key, and no guest's page appears on this origin.
	const sandbox, workspace = "/v1/sandboxes/{id}", "/v1/workspaces/{name}"
	for _, pattern := range []string{
		"GET /v1/whoami", "GET /v1/metering", "GET /v1/pools", "GET /v1/sandboxes", "GET /v1/workspaces",
		"GET " + sandbox + "/network", "GET " + sandbox + "/checkpoints", "GET " + sandbox + "/pty",
		"POST " + sandbox + "/fork", "POST " + sandbox + "/checkpoints", "POST " + sandbox + "/terminate",
		"GET " + workspace + "/revisions", "GET " + workspace + "/revisions/{revision}/diff",
	} {
		routes.HandleFunc(pattern, func(w http.ResponseWriter, request *http.Request) {
			if !server.EqualSecrets(server.BearerToken(request.Header), p.secret) {
				fail(w, api.NewError(api.CodeUnauthorized, "not authorized", "this tab does not have the link's secret", "Open the whole link that `mitos console` printed."))
			} else if request.URL.Path != path.Clean(request.URL.Path) || strings.Count(request.URL.Path, "/") != strings.Count(pattern, "/") {
				// An API server decodes a name, and would so come to another route.
				noRoute(w, request)
			} else if err := relay(w, request); err != nil {
				fail(w, api.AsError(err))
			}
		})
	}
	routes.Handle("GET /{$}", http.RedirectHandler(Path, http.StatusFound))
	routes.HandleFunc("/", noRoute)
	p.handler = withFiles(routes)
	return p
}

// Link opens the console. Its secret is in the fragment, which a browser sends nowhere.
func (p *Proxy) Link() string { return "http://" + p.host + Path + "#secret=" + p.secret }

func (p *Proxy) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	// Any other name gives away DNS rebinding. The port may differ, as it does through `ssh -L`.
	if origin := request.Header.Get("Origin"); !server.IsLoopback(request.Host) || origin != "" && origin != "http://"+request.Host {
		fail(w, api.NewError(api.CodeForbidden, "the request was refused", "it comes from a web page of another site", "Open the link that `mitos console` printed."))
		return
	}
	p.handler.ServeHTTP(w, request)
}

func noRoute(w http.ResponseWriter, _ *http.Request) {
	fail(w, api.NewError(api.CodeNotFound, "no such route", "`mitos console` passes on only what the console calls", "Call the server itself."))
}

// fail marks an error as the proxy's, so that the page does not ask for a token, which would be of no use here.
func fail(w http.ResponseWriter, failure *api.Error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(server.StatusOf(failure.Code))
	_ = json.NewEncoder(w).Encode(struct { // the caller may have gone
		api.ErrorResponse
		Proxied bool `json:"proxied"`
	}{api.ErrorResponse{Error: failure}, true})
}
