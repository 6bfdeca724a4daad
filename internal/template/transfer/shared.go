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

// shared is a template in the configured store.
type shared struct {
	meter
	store     *store.Store
	ref, name string
}

func (r Remotes) openShared(ref string, access Access) (*shared, error) {
	if r.Store == nil {
		return nil, api.Invalid("reference", "it names no registry or node, and this server has no store",
			"Give one such as registry.example/team/app:1, or start forkd with --store.")
	}
	name := ref
	if access.Org != "" {
		if name += api.OrgSeparator + access.Org; api.CheckName(ref) != nil {
			return nil, api.CheckName(ref)
		}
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
	// Pushes that overlapped or were cut short may have left keys too.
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
		return m, api.NewError(api.CodeNotFound, fmt.Sprintf("no template %q in the store", s.ref), "none of that name was pushed there", "Run `mitos template push NAME` where it was built.")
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
		if s.count(compressed); err != nil {
			return damagedAtSource(err)
		}
		return got(id, compressed)
	})
}

func (s *shared) scopePrefix() string { return fmt.Sprintf("pushed-%.24s-", store.SumOf(s.name)) }

// Publish gives each push a scope of its own, so that no other node can have an earlier key under that name.
func (s *shared) Publish(ctx context.Context, m store.Manifest, read Reader) error {
	scope := s.scopePrefix() + strings.ToLower(rand.Text()[:16])
	if err := s.store.AddScope(ctx, scope, s.name); err != nil {
		return err
	}
	replaced, err := s.write(ctx, scope, m, read)
	// The store is asked which is in use, since a write that failed may have taken effect.
	ctx = context.WithoutCancel(ctx)
	now, unknown := s.store.ScopeOf(ctx, s.name)
	shredded, unlisted := s.store.Shredded(ctx, scope)
	if unknown = cmp.Or(unknown, unlisted); unknown != nil {
		return cmp.Or(err, unknown)
	}
	if shredded {
		err = api.NewError(api.CodeConflict, "the push was cut short", "the template was removed or replaced in the store meanwhile", "Push it again.")
		// A manifest that has no key would stop every collection.
		if now == scope {
			err = errors.Join(err, s.store.Remove(ctx, s.name))
		}
	}
	for _, unused := range []string{replaced, scope} {
		if unused != now {
			err = errors.Join(err, s.store.Shred(ctx, unused))
		}
	}
	return err
}

// write asks last which scope it replaces, since another push may end while its chunks move.
func (s *shared) write(ctx context.Context, scope string, m store.Manifest, read Reader) (replaced string, _ error) {
	writer := s.store.In(scope).NewWriter(ctx)
	defer writer.Close()
	// A batch costs two requests, and holds no content, so it can be large.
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
