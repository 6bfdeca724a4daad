package server

import (
	"log/slog"
	"maps"
	"net/http"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpauth"
	"mitos.run/mitos/internal/util/httpserve"
)

// A Dialect answers the requests of another product's API, and passes all others to next.
type Dialect func(gate Gate, next http.Handler) http.Handler

// Gate lets a dialect share the credentials and the audit log of /v1.
type Gate struct {
	// Service acts as the operator, unless it is given the context of an admitted Call.
	Service service.Service
	server  *server
}

// Call is one request in a dialect. Its handler must admit it before anything else.
type Call struct {
	*exchange
	server *server
}

// Serve audits each call. fail words an error in the dialect's own shape.
func (g Gate) Serve(handle func(Call) error, fail func(Call, *api.Error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		call := Call{&exchange{w: w, Request: request, bodies: g.server.bodies}, g.server}
		defer call.releaseBody()
		defer g.server.observe(call.exchange)()
		if g.server.Audit != nil {
			defer g.server.record(call.exchange)()
		}
		if err := handle(call); err != nil {
			fail(call, call.Failure(err))
		}
	})
}

// Seal returns a token that only this server can make, and that is always the same for the same subject.
func (g Gate) Seal(subject string) (string, error) { return g.server.Keys.Seal(subject) }

// Log returns the server's log, for work that belongs to no request.
func (g Gate) Log() *slog.Logger { return g.server.Log }

// Decode reads the call's whole body, if it is within the limit, and passes it to unmarshal.
// A large body may first wait for room in the server's budget. It counts against that budget until the call ends.
func (c Call) Decode(limit int64, unmarshal func([]byte) error) error {
	return c.decodeWith(limit, unmarshal)
}

// ReadMessage reads one message of a body that may have several. It counts against the budget until the next message is read.
func (c Call) ReadMessage(body httpserve.Body) ([]byte, error) { return c.readBody(body) }

// Failure notes an error. It is for a handler that tells the caller itself.
func (c Call) Failure(err error) *api.Error { return c.server.failure(c.exchange, err) }

// Writer returns where the reply goes.
func (c Call) Writer() http.ResponseWriter { return c.w }

// Reply answers with JSON.
func (c Call) Reply(status int, body any) error { return c.reply(status, body) }

// Done answers with no content, unless the call failed.
func (c Call) Done(err error) error { return c.done(err) }

// Admit lets in the operator, or an API key that has the scope. A cluster's RBAC knows nothing of a dialect's routes, and so opens none.
func (c Call) Admit(token string, scope api.Scope) error {
	return c.server.authorize(c.exchange, route{access: keyHolder, scope: scope}, token)
}

// Require refuses a call that Admit has let in, if its key lacks a further scope.
func (c Call) Require(scope api.Scope) error { return c.require(scope) }

// AdmitTo also lets in the token of one sandbox. It returns what to call that from then on.
func (c Call) AdmitTo(sandbox, token string) (string, error) {
	c.SetPathValue("id", sandbox)
	// In a cluster, the pattern says which right it takes: here, that to reach inside.
	err := c.server.authorize(c.exchange, route{pattern: portRoute, access: owner, scope: api.ScopeSandboxes}, token)
	return c.PathValue("id"), err
}

// AdmitAs lets in a call whose credential for a sandbox the dialect has checked itself.
// It acts for the API key that was given the credential, and ends with that. With none, it acts for the operator.
func (c Call) AdmitAs(sandbox api.Sandbox, key string) error {
	c.entry.Caller, c.entry.Org, sandbox.Key = sandbox.ID, sandbox.Org, key
	return c.actForMaker(sandbox, c.server.Keys)
}

// Guest enters a sandbox, and keeps its secrets out of the audit log.
func (c Call) Guest(id string) (service.Guest, error) { return c.server.enter(c.exchange, id) }

// SendFile replies with the content of a guest's file, which a browser never takes for a page.
func (c Call) SendFile(guest service.Guest, path string) error {
	httpserve.AllowPauses(c.Context())
	err := guest.ReadFile(c.Context(), path, c.raw("application/octet-stream"))
	if err != nil && c.begun != "" {
		c.Abort(err)
	}
	return err
}

// Abort drops the connection, which is the only way left to say that a reply is not whole. It does not return.
func (c Call) Abort(err error) {
	_ = c.Failure(err)
	panic(http.ErrAbortHandler)
}

// Proxy passes the call on to a server in the guest, without any header that holds a token of ours.
// ownOrigin says that it came by a host name which is that port's alone.
func (c Call) Proxy(guest service.Guest, port int, ownOrigin bool) error {
	c.entry.Path = "/" // the rest is content of the guest's server
	// A public port takes callers without a token, and those may not pause.
	if c.entry.Caller != "" {
		httpserve.AllowPauses(c.Context())
	}
	maps.DeleteFunc(c.Header, func(_ string, values []string) bool {
		return slices.ContainsFunc(values, func(value string) bool {
			return anyToken.MatchString(value) || c.server.Token != "" && httpauth.EqualSecrets(value, c.server.Token)
		})
	})
	if ownOrigin {
		c.w.Header().Del("X-Content-Type-Options")
		return c.proxyOnOwnOrigin(guest, port, c.server.Token)
	}
	return c.proxyOnSharedOrigin(guest, port, "", c.URL.EscapedPath())
}

// NoteCommand tells the audit log what runs.
func (c Call) NoteCommand(request api.ExecRequest) { c.noteCommand(request) }

// NoteFile tells it what file is meant, and where that moves if it does.
func (c Call) NoteFile(path, movedTo string) { c.entry.File, c.entry.MovedTo = path, movedTo }

// NoteCreated tells it what sandboxes were made.
func (c Call) NoteCreated(sandboxes ...api.Sandbox) { c.noteCreated(sandboxes...) }

// NoteSandbox tells it what sandbox is meant, where the path does not.
func (c Call) NoteSandbox(id string) { c.entry.Sandbox = id }
