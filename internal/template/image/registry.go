package image

import (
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

// Registries pulls images from OCI registries. The zero value uses no mirror, and does not cache layers.
type Registries struct {
	// Mirrors maps a registry to the mirror to try first.
	Mirrors map[string]string
	// Layers caches the layers that have been pulled.
	Layers *store.Store
}

// ParseMirrors parses definitions of the form REGISTRY=MIRROR. A MIRROR by itself is a mirror of Docker Hub.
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
			return nil, api.Invalid("--registry-mirror", "it is not of the form [REGISTRY=]HOST[:PORT][/PATH]", "Give a mirror such as mirror.example:5000. Log in to it with `docker login`.")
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

// ParseReference parses an OCI reference. Its error does not quote credentials.
func ParseReference(reference string) (name.Reference, error) {
	parsed, err := name.ParseReference(reference)
	if err != nil || strings.Contains(parsed.Context().RegistryStr(), "@") {
		// What precedes an @ may be a password.
		return nil, fmt.Errorf("%.200q is not an OCI reference", userInfo.ReplaceAllString(reference, "…@"))
	}
	return parsed, nil
}

// Source returns the Source for an OCI reference.
func (r Registries) Source(reference string) (Source, error) {
	parsed, err := ParseReference(reference)
	if err != nil {
		return nil, api.Invalid("image", err.Error()+", built-in pack or absolute path", "Use python, dev, shell, a reference such as node:22, or the path of an image file.")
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
		if readErr, ok := errors.AsType[readError](err); ok {
			return ExplainPull(s.reference, readErr)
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
		if err != nil {
			return err
		}
		if err := checkDocuments(oci); err != nil {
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

// ExplainPull turns a failure to read from a registry into an API error with a remedy.
func ExplainPull(reference name.Reference, err error) error {
	if known := api.AsError(err); known.Code != api.CodeInternal {
		return known
	}
	// Registries give the same answers for a missing image and for a private one.
	if refusal, ok := errors.AsType[*transport.Error](err); ok &&
		slices.Contains([]int{http.StatusNotFound, http.StatusUnauthorized, http.StatusForbidden}, refusal.StatusCode) {
		return api.NewError(api.CodeNotFound, fmt.Sprintf("no image %s", reference), err.Error(),
			"Check its name and tag. For a private image, run `docker login` as the daemon's user, or in a cluster give imagePullSecrets.")
	}
	return api.NewError(api.CodePullFailed, fmt.Sprintf("cannot pull %s", reference), err.Error(),
		fmt.Sprintf("Check that the daemon can reach %s, and try again. Data that has already arrived is not pulled again.", reference.Context().RegistryStr()))
}
