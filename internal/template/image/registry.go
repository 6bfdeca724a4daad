package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
)

// Registries pulls images. Its zero value has no mirror, and keeps no layer.
type Registries struct {
	// Mirrors holds the registry to try first for each that has one.
	Mirrors map[string]string
	// Layers keeps what was pulled.
	Layers *store.Store
}

// ParseMirrors reads definitions of the form REGISTRY=MIRROR. A MIRROR by itself is Docker Hub's.
func ParseMirrors(definitions []string) (map[string]string, error) {
	mirrors := map[string]string{}
	for _, definition := range definitions {
		origin, mirror, found := strings.Cut(definition, "=")
		if !found {
			origin, mirror = name.DefaultRegistry, definition
		}
		mirror = strings.TrimSuffix(strings.TrimPrefix(strings.TrimPrefix(mirror, "https://"), "http://"), "/")
		registry, badOrigin := name.NewRegistry(origin)
		if _, badMirror := name.NewRepository(mirror+"/image", name.StrictValidation); badOrigin != nil || badMirror != nil || strings.Contains(definition, "@") {
			return nil, api.Invalid("--registry-mirror", "it is no HOST[:PORT][/PATH], nor REGISTRY= and one of those", "Give one such as mirror.example:5000. Log in to it with `docker login`.")
		}
		mirrors[registry.Name()] = mirror
	}
	return mirrors, nil
}

type registrySource struct {
	Registries
	reference name.Reference
}

var userInfo = regexp.MustCompile(`[^/@]*@`)

// ParseReference reads an OCI reference.
func ParseReference(reference string) (name.Reference, error) {
	parsed, err := name.ParseReference(reference)
	if err != nil || strings.Contains(parsed.Context().RegistryStr(), "@") {
		// What precedes an @ may be a password.
		return nil, fmt.Errorf("%.200q is no OCI reference", userInfo.ReplaceAllString(reference, "…@"))
	}
	return parsed, nil
}

// Source names an image by its OCI reference.
func (r Registries) Source(reference string) (Source, error) {
	parsed, err := ParseReference(reference)
	if err != nil {
		return nil, api.Invalid("image", err.Error()+", built-in pack or absolute path", "Use python, shell, a reference such as node:22, or the path of an image file.")
	}
	return registrySource{r, parsed}, nil
}

func (registrySource) Stamp() string { return "" }

func (s registrySource) Open(ctx context.Context, _ string) (*Image, error) {
	image, err := s.openMirror(ctx)
	if image == nil {
		if err != nil {
			progress.Printf(ctx, "The mirror does not serve %s: %v", s.reference, err)
		}
		image, err = s.open(ctx, s.reference)
	}
	if err != nil {
		return nil, ExplainPull(s.reference, err)
	}
	write := image.WriteRoot
	image.WriteRoot = func(ctx context.Context, path string) error {
		progress.Printf(ctx, "Pulling %s", s.reference)
		err := write(ctx, path)
		if unread, ok := errors.AsType[readError](err); ok {
			return ExplainPull(s.reference, unread)
		}
		return err
	}
	return image, nil
}

func (s registrySource) openMirror(ctx context.Context) (*Image, error) {
	mirror := s.Mirrors[s.reference.Context().RegistryStr()]
	if mirror == "" {
		return nil, nil
	}
	mirrored, err := name.ParseReference(mirror + strings.TrimPrefix(s.reference.Name(), s.reference.Context().RegistryStr()))
	if err != nil {
		return nil, err
	}
	return s.open(ctx, mirrored)
}

func (s registrySource) open(ctx context.Context, reference name.Reference) (image *Image, err error) {
	err = Retry(ctx, func() error {
		found, err := remote.Get(reference, remote.WithContext(ctx), remote.WithAuthFromKeychain(keychainOf(ctx)), remote.WithUserAgent("mitos"))
		if err != nil {
			return err
		}
		oci, err := imageOf(found)
		if err != nil {
			return err
		}
		digest, err := oci.Digest()
		if err = cmp.Or(err, checkDocuments(oci)); err != nil {
			return err
		}
		if image, err = describe(digest.String(), oci, s.openLayer); err == nil {
			image.Digest = image.ID
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return image, nil
}

func imageOf(found *remote.Descriptor) (v1.Image, error) {
	if !found.MediaType.IsIndex() {
		return found.Image()
	}
	index, err := found.ImageIndex()
	if err != nil {
		return nil, err
	}
	return choose(index, 0)
}

// ExplainPull says why something could not be read from a registry.
func ExplainPull(reference name.Reference, err error) error {
	if known := api.AsError(err); known.Code != api.CodeInternal {
		return known
	}
	// Registries answer alike for what is missing and what is private.
	if refusal, ok := errors.AsType[*transport.Error](err); ok &&
		slices.Contains([]int{http.StatusNotFound, http.StatusUnauthorized, http.StatusForbidden}, refusal.StatusCode) {
		return api.NewError(api.CodeNotFound, fmt.Sprintf("no image %s", reference), err.Error(),
			"Check its name and tag. For a private image, run `docker login` as the daemon's user, or in a cluster give imagePullSecrets.")
	}
	return api.NewError(api.CodePullFailed, fmt.Sprintf("cannot pull %s", reference), err.Error(),
		fmt.Sprintf("Check that the daemon can reach %s, and try again. What has arrived is not pulled twice.", reference.Context().RegistryStr()))
}
