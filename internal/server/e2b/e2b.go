// Package e2b answers E2B's SDKs: their control plane, and on the host's side the API that they expect inside a sandbox.
// It is an adapter over service.Service. docs/compatibility.md says what it honours.
package e2b

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"sync"

	"golang.org/x/time/rate"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpauth"
	"mitos.run/mitos/internal/util/keylock"
)

// envdVersion is the version of E2B's agent whose features we have. The SDKs decide by it what they ask for.
const envdVersion = "0.6.4"

// API has no state that outlasts it, but for what it keeps in sandboxes' metadata.
type API struct {
	gate        server.Gate
	sandboxes   service.Sandboxes
	guests      service.Guests
	checkpoints service.Checkpoints
	templates   service.Templates

	life    context.Context
	end     context.CancelFunc
	working sync.WaitGroup

	builds   table[*build]
	watchers table[*watcher]
	// firstUses has a turn for each default template of each org.
	firstUses keylock.Locks
	// changes has one for each sandbox.
	sandboxLocks keylock.Locks
	searches     *rate.Limiter
}

// New returns one that serves once its Dialect has been given to a server.
func New() *API {
	a := &API{searches: rate.NewLimiter(searchesPerSecond, searchesPerSecond)}
	a.life, a.end = context.WithCancel(context.Background())
	return a
}

// Close ends the builds and watches that have outlived their requests.
func (a *API) Close() {
	a.end()
	a.working.Wait()
}

// Dialect is a server.Dialect.
func (a *API) Dialect(gate server.Gate, next http.Handler) http.Handler {
	a.gate = gate
	a.sandboxes, a.guests, a.checkpoints, a.templates = gate.Service, gate.Service, gate.Service, gate.Service
	a.working.Go(a.keepRepairing)
	mux, inside := a.controlPlane(), a.gate.Serve(a.newInside().serve, failInside)
	mux.Handle("/", next)
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if isForSandbox(request) {
			inside.ServeHTTP(w, request)
		} else {
			mux.ServeHTTP(w, request)
		}
	})
}

func (a *API) controlPlane() *http.ServeMux {
	const sandbox, template = "/sandboxes/{id}", "/templates/{name}"
	const read, use, build = api.ScopeRead, api.ScopeSandboxes, api.ScopeTemplates
	mux := http.NewServeMux()
	route := func(pattern string, scope api.Scope, handle func(server.Call) error) {
		mux.Handle(pattern, a.gate.Serve(func(c server.Call) error {
			if err := c.Admit(cmp.Or(c.Header.Get("X-API-Key"), httpauth.BearerToken(c.Header)), scope); api.HasCode(err, api.CodeUnauthorized) {
				return unauthorized(api.AsError(err).Cause, "Set E2B_API_KEY to a key of this server, from `mitos auth keys create --format e2b`.")
			} else if err != nil {
				return err
			}
			return handle(c)
		}, fail))
	}
	route("POST /sandboxes", use, a.create(shortTimeout))
	route("POST /v2/sandboxes", use, a.create(longTimeout))
	route("GET /sandboxes", read, a.listRunning)
	route("GET /v2/sandboxes", read, a.listPage)
	route("GET "+sandbox, read, a.withSandbox(a.get))
	route("DELETE "+sandbox, use, a.kill)
	route("POST "+sandbox+"/connect", use, locked(a, a.connect))
	route("POST /v2"+sandbox+"/connect", use, locked(a, a.connect))
	route("POST "+sandbox+"/resume", use, locked(a, a.resumeOnly))
	route("POST "+sandbox+"/pause", use, locked(a, a.pause))
	route("POST "+sandbox+"/timeout", use, locked(a, a.setTimeout))
	route("POST "+sandbox+"/refreshes", use, locked(a, a.refresh))
	route("POST "+sandbox+"/fork", use, a.withSandbox(a.fork))
	route("PUT "+sandbox+"/network", use, a.withSandbox(a.setNetwork))
	route("GET "+sandbox+"/metrics", use, a.withSandbox(a.metrics))
	route("POST "+sandbox+"/snapshots", use, a.withSandbox(a.snapshot))
	route("GET /snapshots", read, a.listSnapshots)

	route("GET /templates", read, a.listTemplates)
	route("GET /templates/aliases/{name}", read, a.findTemplate)
	route("POST /v3/templates", build, a.announceBuild)
	route("GET "+template+"/files/{hash}", build, a.offerUpload)
	route("POST /v2"+template+"/builds/{build}", build, a.startBuild)
	route("GET "+template+"/builds/{build}/status", read, a.buildStatus)
	// The scope depends on what the name turns out to be.
	route("DELETE "+template, read, a.removeTemplate)
	mux.Handle("PUT "+uploadRoute+"{build}/{hash}", a.gate.Serve(a.receiveUpload, fail))

	for _, rest := range []string{"/sandboxes/", "/templates/", "/v2/", "/v3/", "/unstable/", "/volumes", "/volumes/", "/secrets", "/secrets/"} {
		mux.Handle(rest, a.gate.Serve(unknownRoute, fail))
	}
	return mux
}

func unknownRoute(c server.Call) error {
	return unsupported(fmt.Sprintf("%.20s %.200s", c.Method, c.URL.Path), "")
}

// background runs work as the caller of ctx, for as long as the API lasts at most.
func (a *API) background(ctx context.Context, work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	a.working.Go(func() {
		defer cancel()
		defer context.AfterFunc(a.life, cancel)()
		work(ctx)
	})
}
