package server

// This file decides who a request's caller is, and whether that caller may use the route.

import (
	"fmt"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpauth"
)

// authorize refuses a caller who may not use the route. Otherwise it makes the exchange act as that caller.
func (s *server) authorize(x *exchange, r route, token string) error {
	if r.access == anyone {
		return nil
	}
	if s.Token == "" && s.crossSite(x) {
		return api.NewError(api.CodeForbidden, "the request was refused", "it comes from a web page of another site, and this server has no token",
			"Call the server by its loopback address from a program, or start forkd with --token-file.")
	}
	if s.Delegate != nil && token == "" && (r.access == apiKey || r.access == keyOrSandbox) {
		if vouched, err := s.Delegate(x.Request, r.pattern, r.scope); err != nil {
			return err
		} else if vouched != nil {
			return x.actAsVouched(vouched)
		}
	}
	if s.Token != "" && httpauth.EqualSecrets(token, s.Token) || !strings.HasPrefix(token, service.SandboxTokenPrefix) {
		return s.authorizeKey(x, r, token)
	}
	sandbox, err := s.guests.Authenticate(x.Context(), token)
	if api.HasCode(err, api.CodeNotFound) {
		return unauthorized("the token opens no sandbox", "Its sandbox may have ended. Create a new sandbox.")
	} else if err != nil {
		return err
	}
	x.entry.Caller, x.entry.Org = sandbox.ID, sandbox.Org
	name, _, _ := strings.Cut(sandbox.Name, api.OrgSeparator)
	if id := x.PathValue("id"); r.access != sandboxToken && (r.access != keyOrSandbox || id != sandbox.ID && id != name) {
		return unauthorized("a sandbox's token opens that sandbox only, and cannot change its allowlist or metadata", "Use the right sandbox's token, or an API key.")
	}
	x.SetPathValue("id", sandbox.ID)
	x.bySandbox = true
	return x.actForCreator(sandbox, s.Keys)
}

// actForCreator is for a request that has a sandbox's own credential. The request acts as the API key that created the sandbox.
// So the credential shares that key's limits, and stops working when the key is revoked.
func (x *exchange) actForCreator(sandbox api.Sandbox, known *keys.Store) error {
	if sandbox.Key == "" {
		return nil
	}
	key, found := known.ByID(sandbox.Key)
	if !found {
		return unauthorized("the key that made this sandbox is gone", "Use an API key of the sandbox's org.")
	}
	return x.actAs(key)
}

// authorizeKey admits an API key or the operator's token.
func (s *server) authorizeKey(x *exchange, r route, token string) error {
	switch key, isKey := s.Keys.ByToken(token); {
	case isKey:
		x.entry.Caller, x.entry.Org = key.ID, key.Org
		if err := x.actAs(key); err != nil {
			return err
		} else if err := x.require(r.scope); err != nil {
			return err
		}
	case s.Token == "" || httpauth.EqualSecrets(token, s.Token):
		x.entry.Caller = "operator"
	default:
		return unauthorized("the token is missing or wrong", "Send `Authorization: Bearer TOKEN`. The CLI reads MITOS_API_KEY, or what `mitos auth login` stored.")
	}
	if r.access == sandboxToken {
		return unauthorized("this route takes a sandbox's own token", "Send the sandbox's token, or use the same route under /v1/sandboxes/{id}.")
	}
	return nil
}

// require refuses an API key that lacks the scope. The operator has every scope.
func (x *exchange) require(scope api.Scope) error {
	if x.key == nil || x.key.Has(scope) {
		return nil
	}
	return api.NewError(api.CodeForbidden, "the request was refused", fmt.Sprintf("this key lacks the scope %s", scope), "Use a key that has that scope.")
}

func (x *exchange) actAsVouched(vouched *ClusterCaller) error {
	x.entry.Caller = vouched.User
	if vouched.Key == nil {
		return nil
	}
	x.entry.Org = vouched.Key.Org
	return x.actAs(*vouched.Key)
}

// actAs puts the key's org and limits in the request's context, and counts the request against the key's rate.
func (x *exchange) actAs(key keys.Key) error {
	ctx, err := key.UntilRevoked(x.Context())
	if err != nil {
		return err
	}
	x.key = &key
	x.Request = x.WithContext(service.As(ctx, service.Caller{Org: key.Org, Key: key.ID, Quota: key.Quota, PublicOnly: !key.Has(api.ScopePrivateNetwork)}))
	return key.CountRequest()
}

func unauthorized(cause, remediation string) error {
	return api.NewError(api.CodeUnauthorized, "not authorized", cause, remediation)
}

// crossSite reports whether a page of another site made a browser send this request.
// After DNS rebinding such a request looks same-origin, but its host name is not loopback.
func (s *server) crossSite(x *exchange) bool {
	if site := x.Header.Get("Sec-Fetch-Site"); site != "" && site != "same-origin" && site != "none" {
		return true
	}
	if origin := x.Header.Get("Origin"); origin != "" && origin != "http://"+x.Host {
		return true
	}
	return !s.Local && !httpauth.IsLoopback(x.Host)
}
