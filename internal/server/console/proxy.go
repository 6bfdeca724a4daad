package console

import (
	"crypto/rand"
	"net/http"
	"path"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/httpauth"
	"mitos.run/mitos/internal/util/httpserve"
)

// proxiedHeader tells the page not to ask the user for a token, since the proxy would not pass that token on.
const proxiedHeader = "Mitos-Console-Proxy"

// Proxy serves the console on a loopback address, to whoever has its link.
type Proxy struct {
	host, secret string
	handler      http.Handler
}

// NewProxy returns the Proxy for a listener at host, which includes the port. relay passes a request to the server with the user's credentials.
func NewProxy(host string, relay http.HandlerFunc) *Proxy {
	p, routes := &Proxy{host: host, secret: rand.Text()}, http.NewServeMux()
	// Only the routes that the page calls are passed on. So the link cannot issue a key, and no guest's page can appear on this origin.
	const sandbox, workspace = "/v1/sandboxes/{id}", "/v1/workspaces/{name}"
	for _, pattern := range []string{
		"GET /v1/whoami", "GET /v1/metering", "GET /v1/pools", "GET /v1/sandboxes", "GET /v1/workspaces",
		"GET " + sandbox + "/network", "GET " + sandbox + "/checkpoints", "GET " + sandbox + "/pty",
		"POST " + sandbox + "/fork", "POST " + sandbox + "/checkpoints", "POST " + sandbox + "/terminate",
		"POST " + sandbox + "/resume", "POST " + sandbox + "/rollback",
		"GET " + workspace + "/revisions", "GET " + workspace + "/revisions/{revision}/diff",
	} {
		routes.HandleFunc(pattern, func(w http.ResponseWriter, request *http.Request) {
			switch decoded := request.URL.Path; {
			case !httpauth.EqualSecrets(httpauth.BearerToken(request.Header), p.secret):
				httpserve.Fail(w, http.StatusUnauthorized, api.NewError(api.CodeUnauthorized, "not authorized", "this tab does not have the link's secret",
					"Open the whole link that `mitos console` printed."))
			// The Kubernetes API server decodes the path. An escaped slash or dot in a name could then lead to another route.
			case decoded != path.Clean(decoded) || strings.Count(decoded, "/") != strings.Count(pattern, "/"):
				noRoute(w, request)
			default:
				relay(w, request)
			}
		})
	}
	routes.Handle("GET /{$}", http.RedirectHandler(Path, http.StatusFound))
	routes.HandleFunc("/", noRoute)
	p.handler = withFiles(routes)
	return p
}

// Link returns the URL that opens the console. Its secret is in the fragment, which a browser never sends.
func (p *Proxy) Link() string { return "http://" + p.host + Path + "#secret=" + p.secret }

func (p *Proxy) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set(proxiedHeader, "true")
	// A host name other than these two means DNS rebinding. The port is not checked, because `ssh -L` may change it.
	name, _, _ := strings.Cut(request.Host, ":")
	if origin := request.Header.Get("Origin"); name != "127.0.0.1" && name != "localhost" || origin != "" && origin != "http://"+request.Host {
		httpserve.Fail(w, http.StatusForbidden, api.NewError(api.CodeForbidden, "the request was refused", "it comes from a web page of another site",
			"Open the link that `mitos console` printed."))
		return
	}
	p.handler.ServeHTTP(w, request)
}

func noRoute(w http.ResponseWriter, _ *http.Request) {
	httpserve.Fail(w, http.StatusNotFound, api.NewError(api.CodeNotFound, "no such route",
		"`mitos console` passes on only the routes that the console calls", "Call the server directly."))
}
