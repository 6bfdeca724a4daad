package e2b

// This file admits calls to the sandbox API. Their credential is a sandbox's token (see tokens.go) or a signed URL.

import (
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"strconv"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/util/httpauth"
)

// searchesPerSecond limits the signed URLs that do not name their sandbox. Anyone can send such a URL, and each needs a list of all sandboxes.
const searchesPerSecond = 50

// admit checks a call's credential for one port of a sandbox. It resumes a paused sandbox that allows traffic to do so.
func (a *API) admit(c server.Call, id string, port int) (call *sandboxCall, err error) {
	call = &sandboxCall{Call: c, user: c.URL.Query().Get("username")}
	var key string
	if port == envdPort && c.URL.Path == filesRoute && c.URL.Query().Has("signature") {
		id, key, err = a.checkSignature(c, id)
	} else {
		// Some of the SDKs' calls to the interpreter carry only the traffic token.
		key = a.keyOfToken(accessToken, id, c.Header.Get(accessTokenHeader))
		if key == "" && port != envdPort {
			key = a.keyOfToken(trafficToken, id, c.Header.Get(trafficTokenHeader))
		}
		if user, _, given := c.BasicAuth(); given {
			call.user = user
		}
	}
	c.NoteSandbox(id)
	if err != nil {
		return nil, err
	} else if key == "" && (port == envdPort || port == interpreterPort || !sandboxID.MatchString(id)) {
		return nil, unauthorized("the sandbox's access token is missing or wrong", "Connect to the sandbox with an SDK, which sends it.")
	}
	s, err := a.find(c.Context(), id)
	switch {
	case err != nil:
	case key != "":
		err = c.AdmitAs(s, strings.TrimPrefix(key, operator))
	case s.Metadata[notePublic] != yes:
		err = api.NewError(api.CodeForbidden, "the sandbox's ports are not public", "", "Send its traffic access token as "+trafficTokenHeader+".")
	}
	if err == nil && s.Phase == api.PhasePaused {
		err = a.withLock(c.Context(), id, func(s api.Sandbox) error { return a.autoResume(c.Context(), s) })
	}
	call.id = id
	if err == nil {
		call.guest, err = c.Guest(id)
	}
	return call, asGone(err)
}

func unauthorized(message, remedy string) error {
	return api.NewError(api.CodeUnauthorized, message, "", remedy)
}

// checkSignature returns the sandbox and the API key that a URL was signed for.
// If all sandboxes share one address, the URL names no sandbox, and the signature is tried against each.
func (a *API) checkSignature(c server.Call, named string) (id, key string, _ error) {
	expiry, err := number(c, "signature_expiration", -1)
	if err != nil {
		return "", "", err
	}
	candidates, err := a.candidates(c, named)
	if err != nil {
		return "", "", err
	}
	query := c.URL.Query()
	for _, s := range candidates {
		for _, key := range keysWithTokens(s) {
			token, err := a.token(accessToken, s.ID, key)
			switch {
			case err != nil:
			case !httpauth.EqualSecrets(signature(c.Method, query.Get("path"), query.Get("username"), token, expiry), query.Get("signature")):
				continue
			case expiry >= 0 && expiry < time.Now().Unix():
				err = unauthorized("signature is already expired", "")
			}
			return s.ID, key, err
		}
	}
	return "", "", unauthorized("the signature is wrong, or its sandbox has ended", "Ask the SDK for a new URL.")
}

// signature computes a URL's signature as the SDKs do. A negative expiry means that the URL does not expire.
func signature(method, path, user, token string, expiry int64) string {
	parts := []string{path, "write", user, token}
	if method == http.MethodGet {
		parts[1] = "read"
	}
	if expiry >= 0 {
		parts = append(parts, strconv.FormatInt(expiry, 10))
	}
	digest := sha256.Sum256([]byte(strings.Join(parts, ":")))
	return "v1_" + base64.RawStdEncoding.EncodeToString(digest[:])
}

// candidates returns the sandboxes that a signed URL may be for: the sandbox with this id, or without an id every sandbox.
func (a *API) candidates(c server.Call, id string) ([]api.Sandbox, error) {
	if sandboxID.MatchString(id) {
		s, err := a.find(c.Context(), id)
		return []api.Sandbox{s}, asGone(err)
	} else if !a.searches.Allow() {
		return nil, api.NewError(api.CodeRateLimited, "too many signed URLs at once", "", "Try again, or route sandboxes by host name.").With("retry_after_seconds", 1)
	}
	return a.sandboxes.List(c.Context())
}
