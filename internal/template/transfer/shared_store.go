package transfer

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/jsonfile"
)

// shared is the Remote for a template in the shared store that the operator configured.
type shared struct {
	meter
	store     *store.Store
	ref, name string
}

func (r Remotes) openShared(ref string, access Access) (*shared, error) {
	if r.Store == nil {
		return nil, api.Invalid("reference", "it names no registry or node, and this server has no store",
			"Give a reference such as registry.example/team/app:1, or start forkd with --store.")
	}
	name := ref
	if access.Org != "" {
		if err := api.CheckName(ref); err != nil {
			return nil, err
		}
		name += api.OrgSeparator + access.Org
	}
	return &shared{store: r.Store, ref: ref, name: path.Join("templates", name)}, nil
}

// Unpublish removes a template from the configured store.
func (r Remotes) Unpublish(ctx context.Context, name string, access Access) error {
	if err := api.CheckQualifiedName(name); err != nil {
		return err
	}
	s, err := r.openShared(name, access)
	if err != nil {
		return err
	}
	// Shred every key of this name, since overlapping or interrupted pushes may have left extra keys.
	if err := s.store.ShredAll(ctx, s.scopePrefix()); err != nil {
		return err
	}
	if _, err := s.Manifest(ctx); api.HasCode(err, api.CodeNotFound) {
		return err
	}
	return s.store.Remove(ctx, s.name)
}

func (s *shared) String() string { return s.ref }

func (s *shared) Manifest(ctx context.Context) (store.Manifest, error) {
	m, err := s.store.Manifest(ctx, s.name)
	if errors.Is(err, fs.ErrNotExist) {
		return m, api.NewError(api.CodeNotFound, fmt.Sprintf("no template %q in the store", s.ref), "no template of that name was pushed to the store", "Run `mitos template push NAME` where it was built.")
	}
	return m, damagedAtSource(err)
}

func damagedAtSource(err error) error {
	if store.Damaged(err) {
		return api.NewError(api.CodeCorrupt, "the template is damaged at its source", err.Error(), "Push it again.")
	}
	return jsonfile.Explain(err, "the template")
}

func (s *shared) Fetch(ctx context.Context, ids []store.ID, got Sink) error {
	return store.Each(ctx, ids, func(ctx context.Context, id store.ID) error {
		compressed, err := s.store.Compressed(ctx, id)
		s.count(compressed)
		if err != nil {
			return damagedAtSource(err)
		}
		return got(id, compressed)
	})
}

func (s *shared) scopePrefix() string { return fmt.Sprintf("pushed-%.24s-", store.SumOf(s.name)) }

// Publish gives each push a new scope, and so a new encryption key. No other node can then hold an older key under the scope's name.
func (s *shared) Publish(ctx context.Context, m store.Manifest, read Reader) error {
	scope := s.scopePrefix() + strings.ToLower(rand.Text()[:16])
	if err := s.store.AddScope(ctx, scope, s.name); err != nil {
		return err
	}
	replaced, err := s.write(ctx, scope, m, read)
	// Ask the store which scope is current, since a write that reported a failure may still have taken effect.
	ctx = context.WithoutCancel(ctx)
	current, lookupErr := s.store.ScopeOf(ctx, s.name)
	if lookupErr != nil {
		return cmp.Or(err, lookupErr)
	}
	shredded, lookupErr := s.store.Shredded(ctx, scope)
	if lookupErr != nil {
		return cmp.Or(err, lookupErr)
	}
	if shredded {
		err = api.NewError(api.CodeConflict, "the push was interrupted", "the template was removed or replaced in the store during the push", "Push it again.")
		// Remove the manifest, because a manifest without a key would block all garbage collection.
		if current == scope {
			err = errors.Join(err, s.store.Remove(ctx, s.name))
		}
	}
	for _, unused := range []string{replaced, scope} {
		if unused != current {
			err = errors.Join(err, s.store.Shred(ctx, unused))
		}
	}
	return err
}

// write stores the chunks and commits the manifest. It returns the scope of the push that it replaced.
// It looks that scope up at the last moment, since another push may finish while the chunks are being sent.
func (s *shared) write(ctx context.Context, scope string, m store.Manifest, read Reader) (replaced string, _ error) {
	writer := s.store.In(scope).NewWriter(ctx)
	defer writer.Close()
	// Count each chunk as small, so that batches are large: a batch costs two requests, and holds no content in memory.
	const weight = 8 << 10
	for _, id := range m.IDs() {
		if err := writer.Offer(id, weight, func() ([]byte, error) { return read(ctx, id) }); err != nil {
			return "", err
		}
	}
	encoded, err := m.Encode()
	if err == nil {
		err = writer.Flush()
	}
	if err == nil {
		replaced, err = s.store.ScopeOf(ctx, s.name)
	}
	if err == nil {
		err = writer.Commit(s.name, m)
	}
	s.bytes.Store(writer.Added() + int64(len(encoded)))
	return replaced, err
}
