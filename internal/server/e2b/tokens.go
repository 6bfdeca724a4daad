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

// Each token opens one sandbox for one API key, and stops working when that key is revoked. A token never enters the guest.
// Tokens are not stored: the server derives them from the sandbox's id and the key's id.
const (
	// An access token opens the whole sandbox. A traffic token opens only its ports.
	accessToken  = "access"
	trafficToken = "traffic"

	// operator stands in for a key's id when the caller is the operator.
	operator     = "-"
	maxNotedKeys = 8
)

func (a *API) token(kind, sandbox, key string) (string, error) {
	signature, err := a.gate.Sign(kind + " " + sandbox + " " + key)
	return signature + "." + key, err
}

// keyOfToken returns the id of the API key that a token was given to. It returns "" if the token is not valid for this kind and sandbox.
func (a *API) keyOfToken(kind, sandbox, token string) string {
	_, key, _ := strings.Cut(token, ".")
	if genuine, err := a.token(kind, sandbox, key); err != nil || !httpauth.EqualSecrets(genuine, token) {
		return ""
	}
	return key
}

// keysWithTokens lists the API keys that have tokens for a sandbox. A signed URL does not name its key, so each of these is tried.
func keysWithTokens(s api.Sandbox) []string {
	return append(strings.Fields(s.Metadata[noteKeys]), cmp.Or(s.Key, operator))
}

// withAccess describes a sandbox, and adds the caller's tokens for it. It notes the caller's key, so that its signed URLs are accepted.
func (a *API) withAccess(ctx context.Context, s api.Sandbox) (described sandbox, err error) {
	key := cmp.Or(service.CallerOf(ctx).Key, operator)
	if !slices.Contains(keysWithTokens(s), key) {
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
