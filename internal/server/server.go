// Package server is the /v1 HTTP API, which api/openapi.yaml describes. It authorizes and audits each request, and turns it into
// a call of service.Service. routes.go lists the routes. The folders below have the API keys, the audit log, the console, and
// the dialects: other products' APIs that this server also answers.
package server

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server/audit"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/util/httpauth"
	"mitos.run/mitos/internal/util/httpserve"
)

// Options configures the API.
type Options struct {
	// Token is the operator's token, which opens every route. If it is empty, every caller is trusted as the operator.
	// The server must then listen only on a Unix socket or on loopback.
	Token string
	// Local says that callers connect through a private Unix socket. They may then name any file of the host as an image.
	Local bool
	// ImageDir is the only folder in which callers that are not local may name an image file.
	ImageDir string
	// Previews gives out the URLs at which browsers reach guests.
	Previews *Previews
	Keys     *keys.Store
	// Delegate is set in a cluster. It is asked about each request without a token, since that may have come through the
	// Kubernetes API server. It returns nil for a caller that Kubernetes has not admitted.
	Delegate func(request *http.Request, route string, scope api.Scope) (*ClusterCaller, error)
	// Audit is nil if there is no audit log.
	Audit     *audit.Log
	Telemetry *telemetry.Telemetry
	Log       *slog.Logger
}

// ClusterCaller is a caller whom Kubernetes has admitted.
type ClusterCaller struct {
	User string
	// Key holds the caller's org and scopes. It is nil for a caller who may act in every namespace, and so counts as the operator.
	Key *keys.Key
}

type server struct {
	Options
	guests service.Guests
	// bodies bounds the request bodies that are in memory, for /v1 and every dialect together.
	bodies *httpserve.Budget
}

// New returns the handler of /v1 and of the dialects. The last dialect is the first to see a request.
func New(backend service.Service, options Options, dialects ...Dialect) http.Handler {
	backend = service.Tenancy(backend)
	s := &server{options, backend, httpserve.NewBudget()}
	mux := http.NewServeMux()
	methods := map[string][]string{}
	for _, r := range s.routes(backend) {
		mux.Handle(r.pattern, s.serve(r))
		if method, path, found := strings.Cut(r.pattern, " "); found {
			methods[path] = append(methods[path], method)
		}
	}
	for path, allowed := range methods {
		mux.Handle(path, s.serve(route{access: apiKey, scope: api.ScopeRead, handle: wrongMethod(allowed)}))
	}
	mux.Handle("/", s.serve(route{access: apiKey, scope: api.ScopeRead, handle: unknownRoute}))
	var handler http.Handler = mux
	for _, dialect := range dialects {
		handler = dialect(Gate{backend, s}, handler)
	}
	return handler
}

func (s *server) serve(r route) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		// A reply may hold bytes from a guest, which a browser must never treat as a page.
		w.Header().Set("X-Content-Type-Options", "nosniff")
		x := &exchange{w: w, Request: request, bodies: s.bodies}
		defer x.releaseBody()
		defer s.observe(x)()
		if s.Audit != nil && r.access != anyone {
			defer s.record(x)()
		}
		err := s.authorize(x, r, httpauth.BearerToken(x.Header))
		if _, malformed := url.ParseQuery(request.URL.RawQuery); err == nil && malformed != nil && r.pattern != portRoute {
			err = api.Invalid("query", malformed.Error(), "Percent-encode each value.")
		}
		if err == nil {
			err = r.handle(x)
		}
		if err != nil {
			x.fail(s.failure(x, err))
		}
	}
}

// inGuest gives a handler the guest of the sandbox in the route's path.
func (s *server) inGuest(handle func(*exchange, service.Guest) error) func(*exchange) error {
	return func(x *exchange) error {
		guest, err := s.enter(x, x.PathValue("id"))
		if err != nil {
			return err
		}
		return handle(x, guest)
	}
}

// enter returns a sandbox's guest, and keeps that sandbox's secrets out of the audit log.
func (s *server) enter(x *exchange, id string) (service.Guest, error) {
	guest, err := s.guests.Guest(x.Context(), id)
	if err == nil {
		x.redact = guest.Redact
	}
	return guest, err
}

// healthy answers both the liveness and the readiness probe. A server listens only after it has adopted its sandboxes, so it is ready.
func healthy(x *exchange) error {
	return x.reply(http.StatusOK, map[string]string{"status": "ok"})
}

func describeAPI(x *exchange) error {
	_, err := x.raw("application/yaml").Write(api.OpenAPI)
	return err
}

func wrongMethod(allowed []string) func(*exchange) error {
	return func(x *exchange) error {
		x.w.Header().Set("Allow", strings.Join(allowed, ", "))
		return x.reply(http.StatusMethodNotAllowed, api.ErrorResponse{
			Error: api.Invalid("method", fmt.Sprintf("this route does not take %.20s", x.Method), "Use "+strings.Join(allowed, " or ")+"."),
		})
	}
}

func unknownRoute(x *exchange) error {
	return api.NewError(api.CodeNotFound, "no such route", fmt.Sprintf("nothing is served at %.200q", x.URL.Path), "See GET /v1/openapi.yaml.")
}
