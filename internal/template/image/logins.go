package image

import (
	"context"
	"strings"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
)

// Logins holds the credentials of registries, keyed as in Docker's config: by a host, a host and a path, or a URL.
type Logins map[string]authn.AuthConfig

type loginsKey struct{}

// WithLogins returns a context in which pulls try these logins before the daemon's own logins.
func WithLogins(ctx context.Context, logins Logins) context.Context {
	return context.WithValue(ctx, loginsKey{}, logins)
}

func keychainOf(ctx context.Context) authn.Keychain {
	logins, _ := ctx.Value(loginsKey{}).(Logins)
	return authn.NewMultiKeychain(logins, authn.DefaultKeychain)
}

// Resolve implements authn.Keychain. It uses the login with the longest key that matches the target.
func (l Logins) Resolve(target authn.Resource) (authn.Authenticator, error) {
	found, longest := authn.Anonymous, 0
	for key, login := range l {
		host, path, _ := strings.Cut(strings.TrimPrefix(strings.TrimPrefix(key, "https://"), "http://"), "/")
		path = strings.Trim(path, "/")
		if path == "v1" || path == "v2" {
			path = ""
		}
		registry, err := name.NewRegistry(host)
		if prefix := strings.TrimSuffix(registry.Name()+"/"+path, "/") + "/"; err == nil && len(prefix) > longest && strings.HasPrefix(target.String()+"/", prefix) {
			found, longest = authn.FromConfig(login), len(prefix)
		}
	}
	return found, nil
}
