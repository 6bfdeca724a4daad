package e2b

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpauth"
)

// A token opens one sandbox for one API key, and ends with that. It never enters the guest.
const (
	// accessToken opens all of it, and trafficToken its ports.
	accessToken  = "access"
	trafficToken = "traffic"

	operator     = "-"
	maxNotedKeys = 8
)

func (a *API) token(kind, sandbox, key string) (string, error) {
	seal, err := a.gate.Seal(kind + " " + sandbox + " " + key)
	return seal + "." + key, err
}

// holder returns the key that a token was given to, or nothing if it is no such token.
func (a *API) holder(kind, sandbox, token string) string {
	_, key, _ := strings.Cut(token, ".")
	if genuine, err := a.token(kind, sandbox, key); err != nil || !httpauth.EqualSecrets(genuine, token) {
		return ""
	}
	return key
}

// holders lists the keys that a signed URL, which does not say, may come from.
func holders(s api.Sandbox) []string {
	return append(strings.Fields(s.Metadata[noteKeys]), cmp.Or(s.Key, operator))
}

// withAccess describes a sandbox, with the caller's tokens for it.
func (a *API) withAccess(ctx context.Context, s api.Sandbox) (described sandbox, err error) {
	key := cmp.Or(service.CallerOf(ctx).Key, operator)
	if !slices.Contains(holders(s), key) {
		noted := append(strings.Fields(s.Metadata[noteKeys]), key)
		change := map[string]*string{noteKeys: new(strings.Join(noted[max(len(noted)-maxNotedKeys, 0):], " "))}
		if s, err = a.sandboxes.SetMetadata(ctx, s.ID, api.MetadataRequest{Metadata: change}); err != nil {
			return described, err
		}
	}
	described = describe(s)
	if described.EnvdAccessToken, err = a.token(accessToken, s.ID, key); err == nil {
		described.TrafficAccessToken, err = a.token(trafficToken, s.ID, key)
	}
	return described, err
}
