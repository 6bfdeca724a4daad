// Package server is the /v1 HTTP API: an adapter over service.Service. api/openapi.yaml describes it.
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
	// Token opens every route. Without one the caller is trusted, so only a Unix socket or loopback may be served.
	Token string
	// Local says that callers come by a private Unix socket, and so may name any file as an image.
	Local bool
	// ImageDir is the one folder in which other callers may name files.
	ImageDir string
	// Previews gives out the URLs at which browsers reach guests.
	Previews *Previews
	Keys     *keys.Store
	// Delegate is set in a cluster. It is asked about each request that has no token, and so may have come through the API server.
	Delegate func(request *http.Request, route string, scope api.Scope) (*Vouched, error)
	// Audit may be nil.
	Audit     *audit.Log
	Telemetry *telemetry.Telemetry
	Log       *slog.Logger
}

// Vouched is a caller whom Kubernetes has admitted.
type Vouched struct {
	User string
	// Key holds the caller's org and scopes. It is nil for one who may act in every namespace, as the operator.
	Key *keys.Key
}

type server struct {
	Options
	service service.Service
	// bodies bounds the request bodies that are in memory, for /v1 and every dialect together.
	bodies *httpserve.Budget
}

// New returns the API's handler.
func New(backend service.Service, options Options, dialects ...Dialect) http.Handler {
	s := &server{options, service.Tenancy(backend), httpserve.NewBudget()}
	mux := http.NewServeMux()
	methods := map[string][]string{}
	for _, r := range s.routes() {
		mux.Handle(r.pattern, s.serve(r))
		if method, path, found := strings.Cut(r.pattern, " "); found {
			methods[path] = append(methods[path], method)
		}
	}
	for path, allowed := range methods {
		mux.Handle(path, s.serve(route{access: member, scope: api.ScopeRead, handle: wrongMethod(allowed)}))
	}
	mux.Handle("/", s.serve(route{access: member, scope: api.ScopeRead, handle: unknownRoute}))
	var handler http.Handler = mux
	for _, dialect := range dialects {
		handler = dialect(Gate{s.service, s}, handler)
	}
	return handler
}

func (s *server) serve(r route) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		// Replies carry guests' bytes, which a browser must never take for a page.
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

func (s *server) inGuest(handle func(*exchange, service.Guest) error) func(*exchange) error {
	return func(x *exchange) error {
		guest, err := s.enter(x, x.PathValue("id"))
		if err != nil {
			return err
		}
		return handle(x, guest)
	}
}

func (s *server) enter(x *exchange, id string) (service.Guest, error) {
	guest, err := s.service.Guest(x.Context(), id)
	if err == nil {
		x.redact = guest.Redact
	}
	return guest, err
}

// healthy serves both probes: the server listens only once it has adopted its sandboxes.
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
