package keys

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/time/rate"

	"mitos.run/mitos/api"
)

// Key is an API key, as it was when it was looked up.
type Key struct {
	api.Key
	limiter *rate.Limiter
	// life ends when the key is revoked.
	life context.Context
	end  context.CancelFunc
}

// Unstored returns a key that is not stored. It carries the org and scopes of a caller that Kubernetes has admitted.
func Unstored(org, name string, scopes ...api.Scope) *Key {
	return &Key{Key: api.Key{KeyRequest: api.KeyRequest{Org: org, Name: name, Scopes: scopes}}, life: context.Background()}
}

// Revoked reports whether the key has been revoked.
func (k Key) Revoked() bool { return !k.RevokedAt.IsZero() }

// UntilRevoked returns a context that also ends when the key is revoked. For a key that is already revoked, it returns an error.
// ctx must end at some time, or the watch on the key leaks.
func (k Key) UntilRevoked(ctx context.Context) (context.Context, error) {
	revoked := api.NewError(api.CodeUnauthorized, "not authorized", "the API key has been revoked", "Ask for a new key.")
	if k.Revoked() {
		return nil, revoked
	}
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(k.life, func() { cancel(revoked) })
	context.AfterFunc(ctx, func() { stop() })
	return ctx, nil
}

// Has reports whether the key has a scope. Every key may read.
func (k Key) Has(scope api.Scope) bool {
	return scope == api.ScopeRead || slices.Contains(k.Scopes, scope)
}

// CountRequest counts one request against the key's rate. Over that rate, it returns an error that says how long to wait.
func (k Key) CountRequest() error {
	if k.limiter == nil || k.limiter.Allow() {
		return nil
	}
	wait := 1 + int((1-k.limiter.Tokens())/float64(k.limiter.Limit()))
	return api.NewError(api.CodeRateLimited, "too many requests", fmt.Sprintf("this key may make %d requests a minute", k.RequestsPerMinute),
		fmt.Sprintf("Try again in %d s.", wait)).With("retry_after_seconds", wait)
}
