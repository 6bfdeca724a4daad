package service

import (
	"context"
	"strings"

	"mitos.run/mitos/api"
)

// Tenancy returns a service in which a caller who has an org meets nothing of any other.
//
// Each org has names of its own: on the way in they get the org as a suffix, and on the way out they lose it.
// Ids are checked instead. What belongs to another org is not found, in the same words as what does not exist.
func Tenancy(all Service) Service { return tenancy{all} }

// tenancy does not embed the service, so that a new method cannot go by unchecked.
type tenancy struct{ all Service }

func suffix(ctx context.Context) string {
	if org := CallerOf(ctx).Org; org != "" {
		return api.OrgSeparator + org
	}
	return ""
}

func qualify(ctx context.Context, names ...*string) {
	for _, name := range names {
		if *name != "" {
			*name += suffix(ctx)
		}
	}
}

func qualified(ctx context.Context, name string) string { return name + suffix(ctx) }

func unqualify(ctx context.Context, names ...*string) {
	for _, name := range names {
		*name = strings.TrimSuffix(*name, suffix(ctx))
	}
}

// shown applies show to what a call returned.
func shown[T any](ctx context.Context, show func(context.Context, *T) bool) func(T, error) (T, error) {
	return func(value T, err error) (T, error) {
		show(ctx, &value)
		return value, err
	}
}

// allShown also leaves out what show says is not the caller's.
func allShown[T any](ctx context.Context, show func(context.Context, *T) bool) func([]T, error) ([]T, error) {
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
