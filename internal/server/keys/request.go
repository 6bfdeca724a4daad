package keys

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"mitos.run/mitos/api"
)

const (
	defaultOrg = "default"
	maxLabel   = 200
)

// resolve fills in the defaults of a request for a key, and checks it. A new key may not do more than the key that asks for it.
func resolve(request api.KeyRequest, by *Key) (api.KeyRequest, error) {
	if len(request.Scopes) == 0 {
		request.Scopes = []api.Scope{api.ScopeSandboxes, api.ScopeTemplates}
	}
	request.Scopes = slices.Compact(slices.Sorted(slices.Values(request.Scopes)))
	if by == nil {
		request.Org = cmp.Or(request.Org, defaultOrg)
		return request, check(request)
	}
	request.Org = cmp.Or(request.Org, by.Org)
	if err := check(request); err != nil {
		return request, err
	}
	if request.Org != by.Org || slices.ContainsFunc(request.Scopes, func(scope api.Scope) bool { return !by.Has(scope) }) {
		return request, api.NewError(api.CodeForbidden, "cannot issue that key", "it would belong to another org, or have a scope that your key lacks",
			"Ask for your own org and scopes, or ask the server's operator.")
	}
	return request, nil
}

func check(request api.KeyRequest) error {
	known := []api.Scope{api.ScopeRead, api.ScopeSandboxes, api.ScopeTemplates, api.ScopeKeys, api.ScopePrivateNetwork}
	mebibytes, badMemory := cmp.Or(request.MaxMemory, "128Mi").MiB()
	switch labels := request.Name + request.Email; {
	case api.CheckName(request.Org) != nil:
		return api.Invalid("org", api.AsError(api.CheckName(request.Org)).Cause, "Use 1 to 63 lower-case letters, digits and hyphens.")
	case request.Format != "" && request.Format != api.KeyFormatE2B:
		return api.Invalid("format", "it is not known", "Give "+api.KeyFormatE2B+", or leave it out.")
	case len(labels) > maxLabel || strings.ContainsFunc(labels, unicode.IsControl):
		return api.Invalid("key", "its name and email are too long, or hold a control character", fmt.Sprintf("Keep them to one line of %d bytes.", maxLabel))
	case slices.ContainsFunc(request.Scopes, func(scope api.Scope) bool { return !slices.Contains(known, scope) }):
		return api.Invalid("scopes", "one of the scopes is not known", fmt.Sprintf("Choose from %v.", known))
	case min(request.MaxSandboxes, request.RequestsPerMinute) < 0 || badMemory != nil || mebibytes < 128:
		return api.Invalid("quota", "a number is negative, or max_memory is not a size of at least 128Mi", "Give a limit such as 10 or 4Gi, or leave it out.")
	case request.Quota != api.Quota{} && slices.Contains(request.Scopes, api.ScopeKeys):
		return api.Invalid("key", "a key that can issue keys could escape its own quota", "Leave out the scope keys, or the quota.")
	}
	return nil
}
