// Package e2b is the dialect for E2B's SDKs. It turns their requests into calls of the service, and has two parts.
// The control plane, whose routes are in this file, creates and manages sandboxes and templates.
// The sandbox API, in sandboxapi.go, answers on the host for the servers that the SDKs expect inside each sandbox.
// docs/compatibility.md says what is supported.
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

// envdVersion is the version of envd, E2B's agent, whose features this package has. The SDKs use it to decide what they may ask for.
const envdVersion = "0.6.4"

// API serves E2B's routes. Whatever must survive a restart is kept in the metadata of sandboxes and checkpoints (see notes.go).
type API struct {
	gate        server.Gate
	sandboxes   service.Sandboxes
	guests      service.Guests
	checkpoints service.Checkpoints
	templates   service.Templates

	// life ends at Close. working counts the goroutines that Close waits for.
	life    context.Context
	end     context.CancelFunc
	working sync.WaitGroup

	builds   table[*build]
	watchers table[*watcher]
	// defaultBuildLocks has a lock for each default template of each org, so that its first users share one build.
	defaultBuildLocks keylock.Locks
	// sandboxLocks has a lock for each sandbox. See withLock.
	sandboxLocks keylock.Locks
	// searches limits how often a signed URL may make the server list all sandboxes.
	searches *rate.Limiter
}

// New returns an API. It starts to work when its Dialect is given to server.New.
func New() *API {
	a := &API{searches: rate.NewLimiter(searchesPerSecond, searchesPerSecond)}
	a.life, a.end = context.WithCancel(context.Background())
	return a
}

// Close ends the API's background work, such as builds and polled watches, and waits for it.
func (a *API) Close() {
	a.end()
	a.working.Wait()
}

// Dialect is a server.Dialect.
func (a *API) Dialect(gate server.Gate, next http.Handler) http.Handler {
	a.gate = gate
	a.sandboxes, a.guests, a.checkpoints, a.templates = gate.Service, gate.Service, gate.Service, gate.Service
	a.working.Go(a.keepRepairing)
	mux, toSandbox := a.controlPlane(), a.gate.Serve(a.newSandboxAPI().serve, failSandboxCall)
	mux.Handle("/", next)
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if isForSandbox(request) {
			toSandbox.ServeHTTP(w, request)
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
	route("POST "+sandbox+"/fork", use, a.fork)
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
	// The handler checks a further scope, which depends on whether the name is a template's or a snapshot's.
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

// background runs work in a goroutine that outlives the request. The work acts as the request's caller, and ends at Close.
func (a *API) background(ctx context.Context, work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	a.working.Go(func() {
		defer cancel()
		defer context.AfterFunc(a.life, cancel)()
		work(ctx)
	})
}
