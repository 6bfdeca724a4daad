package service

import (
	"context"
	"strings"

	"mitos.run/mitos/api"
)

// Tenancy wraps a service so that a caller who belongs to an org sees nothing of any other org.
//
// Each org has its own names. Tenancy appends the org to each name in a request, and strips it from each name in a reply.
// Ids are the same for everyone, so Tenancy checks which org an id belongs to.
// Another org's id gets exactly the same not_found error as an id that does not exist.
func Tenancy(inner Service) Service { return tenancy{inner} }

// tenancy's methods are in the tenancy_*.go files. It does not embed the service, so a new method does not compile until it has a check.
type tenancy struct{ inner Service }

// orgSuffix returns the suffix of the caller's names, such as "@acme". For the operator it returns "".
func orgSuffix(ctx context.Context) string {
	if org := CallerOf(ctx).Org; org != "" {
		return api.OrgSeparator + org
	}
	return ""
}

// qualify appends the caller's org to each name that is not empty.
func qualify(ctx context.Context, names ...*string) {
	for _, name := range names {
		if *name != "" {
			*name += orgSuffix(ctx)
		}
	}
}

// qualified returns a name with the caller's org appended.
func qualified(ctx context.Context, name string) string { return name + orgSuffix(ctx) }

// unqualify strips the caller's org from each name.
func unqualify(ctx context.Context, names ...*string) {
	for _, name := range names {
		*name = strings.TrimSuffix(*name, orgSuffix(ctx))
	}
}

// showFunc prepares a value for the caller: it strips the org from the value's names, and reports whether the caller may see the value.
type showFunc[T any] func(context.Context, *T) bool

// showResult returns a function that applies show to the result of a call. It hides nothing, so the call must be checked already.
func showResult[T any](ctx context.Context, show showFunc[T]) func(T, error) (T, error) {
	return func(value T, err error) (T, error) {
		show(ctx, &value)
		return value, err
	}
}

// showOwn returns a function that applies show to each item of a list, and drops the items that the caller may not see.
func showOwn[T any](ctx context.Context, show showFunc[T]) func([]T, error) ([]T, error) {
	return func(all []T, err error) ([]T, error) {
		own := []T{}
		for _, value := range all {
			if show(ctx, &value) {
				own = append(own, value)
			}
		}
		return own, err
	}
}
