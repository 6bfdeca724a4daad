package transfer

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"runtime"
	"slices"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/image"
)

// maxOtherTags limits how many other tags of a repository a push searches for packs that it can reuse.
const maxOtherTags = 8

// upload is the state of one push to a registry.
type upload struct {
	*registry
	ctx     context.Context
	sending *errgroup.Group

	layers []v1.Descriptor
	rows   []row
	placed map[store.ID]bool
}

func (r *registry) Publish(ctx context.Context, m store.Manifest, read Reader) error {
	if _, tagged := r.reference.(name.Tag); !tagged {
		return api.Invalid("reference", "it has a digest, but the digest is not known until the push is done", "Give a tag.")
	}
	err := r.publish(ctx, m, read)
	if err == nil || api.AsError(err).Code != api.CodeInternal {
		return err
	}
	remedy := fmt.Sprintf("Check that the daemon can reach %s, and push again. Data that has already arrived is not sent again.", r.reference.Context().RegistryStr())
	if refusal, ok := errors.AsType[*transport.Error](err); ok && refusal.StatusCode < http.StatusInternalServerError {
		remedy = fmt.Sprintf("Run `docker login %s` as a user who may push there.", r.reference.Context().RegistryStr())
	}
	return api.NewError(api.CodePushFailed, fmt.Sprintf("cannot push to %s", r.reference), err.Error(), remedy)
}

func (r *registry) publish(ctx context.Context, m store.Manifest, read Reader) error {
	u := &upload{registry: r, layers: make([]v1.Descriptor, firstPack), placed: map[store.ID]bool{}}
	u.sending, u.ctx = errgroup.WithContext(ctx)
	u.sending.SetLimit(4)
	u.reuse(m.IDs())
	config, err := u.sendBlobs(m, read)
	// Wait for the uploads even after an error. A failed upload cancels the rest, so its error is the real cause.
	if err := cmp.Or(u.sending.Wait(), err); err != nil {
		return err
	}
	document, err := json.Marshal(v1.Manifest{SchemaVersion: 2, MediaType: types.OCIManifestSchema1, Config: config, Layers: u.layers})
	if err != nil {
		return err
	}
	if err := image.Retry(ctx, func() error { return remote.Put(r.reference, rawManifest(document), r.options(ctx)...) }); err != nil {
		return err
	}
	r.found = &artifact{digest: v1.Hash{Algorithm: "sha256", Hex: store.Sum(document).String()}}
	return nil
}

// sendBlobs starts the upload of the packs, the manifest, the table and the config. It returns the config's descriptor.
func (u *upload) sendBlobs(m store.Manifest, read Reader) (config v1.Descriptor, _ error) {
	// Each file has packs of its own, so that they are the same in every template that has the file.
	for _, name := range slices.Sorted(maps.Keys(m.Files)) {
		if err := u.pack(store.Manifest{Files: map[string]store.File{name: m.Files[name]}}.IDs(), read); err != nil {
			return config, err
		}
	}
	encoded, err := m.Encode()
	if err != nil {
		return config, err
	}
	table, _ := binary.Append(nil, binary.LittleEndian, u.rows)
	u.layers[0], u.layers[1] = u.send(encoded, manifestType), u.send(table, tableType)
	return u.send([]byte("{}"), configType), nil
}

type rawManifest []byte

func (m rawManifest) RawManifest() ([]byte, error) { return m, nil }

func (rawManifest) MediaType() (types.MediaType, error) { return types.OCIManifestSchema1, nil }

// reuse adds table rows for the chunks that earlier pushes left in the repository. It is only an optimisation, so it ignores failures.
func (u *upload) reuse(ids []store.ID) {
	tags, _ := remote.List(u.reference.Context(), u.options(u.ctx)...)
	tags = slices.DeleteFunc(tags, func(tag string) bool { return tag == u.reference.Identifier() })
	for _, tag := range slices.Backward(append(tags[max(0, len(tags)-maxOtherTags):], u.reference.Identifier())) {
		earlier, err := u.readArtifact(u.ctx, u.reference.Context().Tag(tag))
		if err != nil {
			continue
		}
		numbers := map[uint32]uint32{}
		for _, id := range ids {
			if row, there := earlier.rows[id]; there && !u.placed[id] {
				if numbers[row.Pack] == 0 {
					numbers[row.Pack], u.layers = uint32(len(u.layers)), append(u.layers, earlier.layers[row.Pack])
				}
				row.Pack = numbers[row.Pack]
				u.rows, u.placed[id] = append(u.rows, row), true
			}
		}
	}
}

// pack gathers into new packs the chunks that have no table row yet, and uploads those packs.
func (u *upload) pack(ids []store.ID, read Reader) error {
	var pack []byte
	finish := func() {
		if len(pack) > 0 {
			u.layers, pack = append(u.layers, u.send(pack, packType)), nil
		}
	}
	for batch := range slices.Chunk(slices.DeleteFunc(ids, func(id store.ID) bool { return u.placed[id] }), 8*runtime.GOMAXPROCS(0)) {
		chunks := make([][]byte, len(batch))
		var reading errgroup.Group
		for i, id := range batch {
			reading.Go(func() (err error) { chunks[i], err = read(u.ctx, id); return err })
		}
		if err := cmp.Or(reading.Wait(), context.Cause(u.ctx)); err != nil {
			return err
		}
		for i, id := range batch {
			u.rows, u.placed[id] = append(u.rows, row{id, uint32(len(u.layers)), uint32(len(pack)), uint32(len(chunks[i]))}), true
			pack = append(pack, chunks[i]...)
			if len(pack) >= packSize {
				finish()
			}
		}
	}
	finish()
	return nil
}

// send uploads a blob in the background, unless the repository has it.
func (u *upload) send(data []byte, kind types.MediaType) v1.Descriptor {
	blob := v1.Descriptor{MediaType: kind, Size: int64(len(data)), Digest: v1.Hash{Algorithm: "sha256", Hex: store.Sum(data).String()}}
	u.sending.Go(func() error {
		if response, err := u.request(u.ctx, http.MethodHead, blob.Digest, ""); err == nil {
			return response.Body.Close()
		}
		u.count(data)
		return image.Retry(u.ctx, func() error {
			return remote.WriteLayer(u.reference.Context(), static.NewLayer(data, kind), u.options(u.ctx)...)
		})
	})
	return blob
}
