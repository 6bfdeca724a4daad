package server

import (
	"fmt"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpauth"
)

// authorize also makes the exchange's context the caller's.
func (s *server) authorize(x *exchange, r route, token string) error {
	if r.access == anyone {
		return nil
	}
	if s.Token == "" && s.crossSite(x) {
		return api.NewError(api.CodeForbidden, "the request was refused", "it comes from a web page of another site, and this server has no token",
			"Call it by its loopback address from a program, or start forkd with --token-file.")
	}
	if s.Delegate != nil && token == "" && (r.access == member || r.access == owner) {
		if vouched, err := s.Delegate(x.Request, r.pattern, r.scope); err != nil {
			return err
		} else if vouched != nil {
			return x.actAsVouched(vouched)
		}
	}
	if s.Token != "" && httpauth.EqualSecrets(token, s.Token) || !strings.HasPrefix(token, service.SandboxTokenPrefix) {
		return s.authorizeMember(x, r, token)
	}
	sandbox, err := s.service.Authenticate(x.Context(), token)
	if api.HasCode(err, api.CodeNotFound) {
		return unauthorized("the token opens no sandbox", "Its sandbox may have ended. Create a new one.")
	} else if err != nil {
		return err
	}
	x.entry.Caller, x.entry.Org = sandbox.ID, sandbox.Org
	name, _, _ := strings.Cut(sandbox.Name, api.OrgSeparator)
	if id := x.PathValue("id"); r.access != bearer && (r.access != owner || id != sandbox.ID && id != name) {
		return unauthorized("a sandbox's token opens that sandbox only, and cannot change its allowlist or metadata", "Use the right sandbox's token, or an API key.")
	}
	x.SetPathValue("id", sandbox.ID)
	x.bySandbox = true
	return x.actForMaker(sandbox, s.Keys)
}

// actForMaker is for a credential of a sandbox. It ends with the key that made that, and shares its bounds.
func (x *exchange) actForMaker(sandbox api.Sandbox, known *keys.Store) error {
	if sandbox.Key == "" {
		return nil
	}
	key, found := known.ByID(sandbox.Key)
	if !found {
		return unauthorized("the key that made this sandbox is gone", "Use an API key of its org.")
	}
	return x.actAs(key)
}

func (s *server) authorizeMember(x *exchange, r route, token string) error {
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
	if r.access == bearer {
		return unauthorized("this route takes a sandbox's own token", "Send that token, or use the same route under /v1/sandboxes/{id}.")
	}
	return nil
}

func (x *exchange) require(scope api.Scope) error {
	if x.key == nil || x.key.Has(scope) {
		return nil
	}
	return api.NewError(api.CodeForbidden, "the request was refused", fmt.Sprintf("this key lacks the scope %s", scope), "Use a key that has it.")
}

func (x *exchange) actAsVouched(vouched *Vouched) error {
	if x.entry.Caller = vouched.User; vouched.Key == nil {
		return nil
	}
	x.entry.Org = vouched.Key.Org
	return x.actAs(*vouched.Key)
}

func (x *exchange) actAs(key keys.Key) error {
	ctx, err := key.Bound(x.Context())
	if err != nil {
		return err
	}
	x.key = &key
	x.Request = x.WithContext(service.As(ctx, service.Caller{Org: key.Org, Key: key.ID, Quota: key.Quota, PublicOnly: !key.Has(api.ScopePrivateNetwork)}))
	return key.Spend()
}

func unauthorized(cause, remediation string) error {
	return api.NewError(api.CodeUnauthorized, "not authorized", cause, remediation)
}

// crossSite reports whether another site's page made a browser send this request.
// A host name that is not loopback gives away DNS rebinding, which looks same-origin.
func (s *server) crossSite(x *exchange) bool {
	if site := x.Header.Get("Sec-Fetch-Site"); site != "" && site != "same-origin" && site != "none" {
		return true
	}
	if origin := x.Header.Get("Origin"); origin != "" && origin != "http://"+x.Host {
		return true
	}
	return !s.Local && !httpauth.IsLoopback(x.Host)
}
