package server

// This file is all that a dialect sees of the server. The dialects themselves are in the folders below.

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

// Gate lets a dialect share the service, the credentials, the limits and the audit log of /v1.
type Gate struct {
	// Service acts as the caller when it gets the context of an admitted Call. With any other context, it acts as the operator.
	// A dialect keeps only the parts of it that it uses.
	Service service.Service
	server  *server
}

// Call is one request in a dialect. Its handler must first admit the caller, with Admit, AdmitTo or AdmitAs.
type Call struct {
	*exchange
	server *server
}

// Serve returns a handler that runs handle, and that counts and audits each call. fail replies with an error in the dialect's own shape.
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

// Sign returns a token that only this server can make. The same subject always gives the same token.
func (g Gate) Sign(subject string) (string, error) { return g.server.Keys.Sign(subject) }

// Log returns the server's log, for work that belongs to no request.
func (g Gate) Log() *slog.Logger { return g.server.Log }

// Decode reads the call's whole body, if it is within the limit, and passes it to unmarshal.
// A large body may first wait for room in the server's budget. It counts against that budget until the call ends.
func (c Call) Decode(limit int64, unmarshal func([]byte) error) error {
	return c.decodeWith(limit, unmarshal)
}

// ReadMessage reads one message of a body that may have several. It counts against the budget until the next message is read.
func (c Call) ReadMessage(body httpserve.Body) ([]byte, error) { return c.readBody(body) }

// Failure records an error for the logs and the metrics. It is for a handler that sends the error to the caller by itself.
func (c Call) Failure(err error) *api.Error { return c.server.failure(c.exchange, err) }

// Writer returns the writer of the reply.
func (c Call) Writer() http.ResponseWriter { return c.w }

// Reply answers with JSON.
func (c Call) Reply(status int, body any) error { return c.reply(status, body) }

// Done answers with no content if err is nil, and otherwise returns err.
func (c Call) Done(err error) error { return c.done(err) }

// Admit lets in the operator, or an API key that has the scope.
// It lets in nobody through a cluster's RBAC, which has no rules for a dialect's routes.
func (c Call) Admit(token string, scope api.Scope) error {
	return c.server.authorize(c.exchange, route{access: apiKeyOnly, scope: scope}, token)
}

// Require checks that the key of an admitted call also has another scope.
func (c Call) Require(scope api.Scope) error { return c.require(scope) }

// AdmitTo is like Admit, but also lets in the token of the named sandbox. It returns the id or name to use for the sandbox from then on.
func (c Call) AdmitTo(sandbox, token string) (string, error) {
	c.SetPathValue("id", sandbox)
	// In a cluster, the pattern selects the RBAC right that the caller needs. This pattern asks for the right to reach inside a sandbox.
	err := c.server.authorize(c.exchange, route{pattern: portRoute, access: keyOrSandbox, scope: api.ScopeSandboxes}, token)
	return c.PathValue("id"), err
}

// AdmitAs lets in a call whose credential for a sandbox the dialect has already checked.
// key is the id of the API key that was given the credential. The call acts as that key, and ends if the key is revoked.
// If key is empty, the call acts as the operator.
func (c Call) AdmitAs(sandbox api.Sandbox, key string) error {
	c.entry.Caller, c.entry.Org, sandbox.Key = sandbox.ID, sandbox.Org, key
	return c.actForCreator(sandbox, c.server.Keys)
}

// Guest returns a sandbox's guest, and keeps that sandbox's secrets out of the audit log.
func (c Call) Guest(id string) (service.Guest, error) { return c.server.enter(c.exchange, id) }

// SendFile replies with a file of the guest. Its media type keeps a browser from treating it as a page.
func (c Call) SendFile(guest service.Guest, path string) error {
	httpserve.AllowPauses(c.Context())
	err := guest.ReadFile(c.Context(), path, c.raw("application/octet-stream"))
	if err != nil && c.begun != "" {
		c.Abort(err)
	}
	return err
}

// Abort drops the connection. Once a reply has begun, that is the only way to say that it is incomplete. Abort does not return.
func (c Call) Abort(err error) {
	_ = c.Failure(err)
	panic(http.ErrAbortHandler)
}

// Proxy passes the call on to a server in the guest. It first removes every header that holds one of this server's tokens.
// ownOrigin says that the call came by a host name that leads only to this port of this sandbox.
func (c Call) Proxy(guest service.Guest, port int, ownOrigin bool) error {
	c.entry.Path = "/" // the real path is content, which the audit log leaves out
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

// NoteCommand records in the audit log the command that the call runs.
func (c Call) NoteCommand(request api.ExecRequest) { c.noteCommand(request) }

// NoteFile records in the audit log the file that the call is about. movedTo is its new path, or empty.
func (c Call) NoteFile(path, movedTo string) { c.entry.File, c.entry.MovedTo = path, movedTo }

// NoteCreated records in the audit log the sandboxes that the call created.
func (c Call) NoteCreated(sandboxes ...api.Sandbox) { c.noteCreated(sandboxes...) }

// NoteSandbox records in the audit log the sandbox that the call is about, for a route whose path does not name it.
func (c Call) NoteSandbox(id string) { c.entry.Sandbox = id }
