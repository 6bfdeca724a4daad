package transfer

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/util/bounded"
	"mitos.run/mitos/internal/util/jsonfile"
)

// In a registry, a template is an OCI artifact. Layer 0 is its manifest, and layer 1 is a table of where each chunk is.
// The remaining layers are packs, which here means blobs of concatenated chunks.
const (
	configType   = "application/vnd.mitos.template.v1+json"
	manifestType = "application/vnd.mitos.manifest.v1+zstd"
	tableType    = "application/vnd.mitos.table.v1"
	packType     = "application/vnd.mitos.pack.v1"

	// anyConfigType is the prefix of configType in every version of the format.
	anyConfigType = "application/vnd.mitos.template.v"

	// firstPack is the number of the first layer that is a pack.
	firstPack = 2
	// packSize is the size at which a pack ends. After an interruption, each request that was under way repeats at most about this much.
	packSize = 16 << 20

	requestTimeout = 10 * time.Minute
)

// row is one entry of the table, and is stored little-endian. Pack is the number of the layer that holds the chunk.
type row struct {
	ID                   store.ID
	Pack, Offset, Length uint32
}

// artifact is a template in a registry.
type artifact struct {
	digest v1.Hash
	layers []v1.Descriptor
	rows   map[store.ID]row
}

// registry is the Remote for a template in an OCI registry.
type registry struct {
	meter
	reference name.Reference
	auth      authn.Authenticator
	// client returns an HTTP client that is authorised to read the repository.
	client func() (*http.Client, error)
	found  *artifact
}

func openRegistry(ctx context.Context, ref string, access Access) (Remote, error) {
	reference, err := image.ParseReference(ref)
	if err != nil {
		return nil, api.Invalid("reference", err.Error(), "Give a reference such as registry.example/team/app:1, or "+api.PeerScheme+"HOST:PORT/NAME.")
	}
	r := &registry{reference: reference, auth: authn.Anonymous}
	if c := access.Credentials; c != nil {
		r.auth = authn.FromConfig(authn.AuthConfig{Username: c.Username, Password: c.Password, IdentityToken: c.IdentityToken, RegistryToken: c.RegistryToken})
	} else if access.Org == "" {
		if r.auth, err = authn.Resolve(ctx, authn.DefaultKeychain, reference.Context()); err != nil {
			return nil, api.Invalid("Docker's credential config", err.Error(), "Fix config.json, or its credential helper, for the daemon's user.")
		}
	}
	r.client = sync.OnceValues(func() (*http.Client, error) {
		repository := reference.Context()
		authorized, err := transport.NewWithContext(ctx, repository.Registry, r.auth, transport.NewUserAgent(remote.DefaultTransport, "mitos"), []string{repository.Scope(transport.PullScope)})
		return &http.Client{Transport: authorized, Timeout: requestTimeout}, err
	})
	return r, nil
}

func (r *registry) options(ctx context.Context) []remote.Option {
	return []remote.Option{remote.WithContext(ctx), remote.WithAuth(r.auth), remote.WithUserAgent("mitos")}
}

func (r *registry) String() string {
	if _, pinned := r.reference.(name.Digest); r.found == nil || pinned {
		return r.reference.String()
	}
	return r.reference.String() + "@" + r.found.digest.String()
}

var errNoTemplate = errors.New("it is not a template")

func (r *registry) readArtifact(ctx context.Context, reference name.Reference) (*artifact, error) {
	described, err := remote.Get(reference, r.options(ctx)...)
	if err != nil {
		return nil, err
	}
	if bounded.CheckJSON(described.Manifest, bounded.MaxValues) != nil {
		return nil, errNoTemplate
	}
	parsed, err := v1.ParseManifest(bytes.NewReader(described.Manifest))
	if err == nil && parsed.Config.MediaType != configType && strings.HasPrefix(string(parsed.Config.MediaType), anyConfigType) {
		return nil, jsonfile.Explain(fmt.Errorf("%.80s was %w", parsed.Config.MediaType, jsonfile.ErrNewer), "the template")
	} else if err != nil || parsed.Config.MediaType != configType || len(parsed.Layers) < firstPack {
		return nil, errNoTemplate
	}
	table, err := r.readBlob(ctx, parsed.Layers[1])
	if err != nil {
		return nil, err
	}
	rows := make([]row, len(table)/binary.Size(row{}))
	if _, err := binary.Decode(table, binary.LittleEndian, rows); err != nil {
		return nil, err
	}
	found := &artifact{described.Digest, parsed.Layers, map[store.ID]row{}}
	for _, row := range rows {
		if row.Pack < firstPack || int(row.Pack) >= len(found.layers) || row.Length > store.MaxCompressed || row.Offset > packSize {
			return nil, errNoTemplate
		}
		found.rows[row.ID] = row
	}
	return found, nil
}

func (r *registry) readBlob(ctx context.Context, blob v1.Descriptor) ([]byte, error) {
	response, err := r.request(ctx, http.MethodGet, blob.Digest, "")
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(io.LimitReader(response.Body, backend.MaxObject))
	r.count(data)
	if err == nil && store.Sum(data).String() != blob.Digest.Hex {
		err = damagedAtSource(fmt.Errorf("the blob %s is %w", blob.Digest, store.ErrCorrupt))
	}
	return data, err
}

func (r *registry) request(ctx context.Context, method string, blob v1.Hash, byteRange string) (*http.Response, error) {
	repository := r.reference.Context()
	client, err := r.client()
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, method, fmt.Sprintf("%s://%s/v2/%s/blobs/%s", repository.Scheme(), repository.RegistryStr(), repository.RepositoryStr(), blob), nil)
	if err != nil {
		return nil, err
	}
	if byteRange != "" {
		request.Header.Set("Range", byteRange)
	}
	response, err := client.Do(request)
	// A url.Error quotes the URL, which may carry a signature after a redirect.
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		return nil, urlErr.Err
	}
	if err := transport.CheckError(response, http.StatusOK, http.StatusPartialContent); err != nil {
		return nil, errors.Join(err, response.Body.Close())
	}
	return response, nil
}
