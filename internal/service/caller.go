package service

import (
	"context"

	"mitos.run/mitos/api"
)

// Caller identifies who makes a call. The zero Caller is the server's operator, who sees everything and has no quota.
// A cluster's controller sends it to nodes as JSON, so its field names must not change.
type Caller struct {
	Org, Key string
	Quota    api.Quota
	// PublicOnly forbids the caller's allowlists to name the host or private address ranges.
	PublicOnly bool
	// InHusks makes a cluster's node run the caller's VMs in husk pods, in the namespace of the caller's org.
	InHusks bool
}

type callerKey struct{}

// As returns a context whose calls are made on behalf of caller.
func As(ctx context.Context, caller Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

// CallerOf returns the Caller that As put into a context, or else the operator.
func CallerOf(ctx context.Context) Caller {
	caller, _ := ctx.Value(callerKey{}).(Caller)
	return caller
}

// Sees reports whether the caller may see the things that belong to an org.
func (c Caller) Sees(org string) bool { return c.Org == "" || c.Org == org }
