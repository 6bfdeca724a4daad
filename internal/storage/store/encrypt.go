package store

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"mitos.run/mitos/internal/storage/aead"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/util/jsonfile"
)

// In an encrypted store, a chunk's key and name derive from its ID. IDs are known only from manifests, and each of those is encrypted with the
// key of a scope. So scopes share chunks, and destroying a key shreds exactly those that no other scope has.

const sealVersion = "1"

// sealHeader begins an encrypted manifest, with the version of its format and its scope.
var sealHeader = regexp.MustCompile(`^mitos-sealed (\d+) ([a-z0-9-]{1,80})\n`)

// Keys holds a data key for each scope.
type Keys interface {
	// Ensure gives a scope a key, unless it has one. The owner is a note for operators.
	Ensure(ctx context.Context, scope, owner string) error
	// Get returns a scope's key, or fs.ErrNotExist.
	Get(ctx context.Context, scope string) ([]byte, error)
	// Destroy removes a scope's key, if it has one.
	Destroy(ctx context.Context, scope string) error
	// Scopes lists those that have a key.
	Scopes(ctx context.Context) ([]string, error)
}

// NewEncrypted is New for a store that holds nothing in plain text. All that is in it needs the key of the scope root as well as its own.
func NewEncrypted(ctx context.Context, b backend.Backend, keys Keys, root string) (*Store, error) {
	secret, err := keys.Get(ctx, root)
	return &Store{backend: b, keys: keys, secret: secret, scope: root}, err
}

// In returns the same store, whose writers encrypt for this scope. Without encryption, that and the other methods on scopes do nothing.
func (s *Store) In(scope string) *Store {
	view := *s
	view.scope = cmp.Or(scope, s.scope)
	return &view
}

// AddScope makes a scope's key.
func (s *Store) AddScope(ctx context.Context, scope, owner string) error {
	if s.keys == nil {
		return nil
	}
	return s.keys.Ensure(ctx, scope, owner)
}

// Shred destroys a scope's key.
func (s *Store) Shred(ctx context.Context, scope string) error {
	if s.keys == nil || scope == "" {
		return nil
	}
	return s.keys.Destroy(ctx, scope)
}

// ShredAll destroys the key of each scope that begins with a prefix.
func (s *Store) ShredAll(ctx context.Context, prefix string) error {
	if s.keys == nil {
		return nil
	}
	scopes, err := s.keys.Scopes(ctx)
	for _, scope := range scopes {
		if strings.HasPrefix(scope, prefix) {
			err = errors.Join(err, s.keys.Destroy(ctx, scope))
		}
	}
	return err
}

// Shredded reports whether a scope's key is gone from the store. This process may still have a copy, if another destroyed it.
func (s *Store) Shredded(ctx context.Context, scope string) (bool, error) {
	if s.keys == nil {
		return false, nil
	}
	scopes, err := s.keys.Scopes(ctx)
	return err == nil && !slices.Contains(scopes, scope), err
}

// ScopeOf returns that of a manifest, or nothing if there is none.
func (s *Store) ScopeOf(ctx context.Context, name string) (string, error) {
	if s.keys == nil {
		return "", nil
	}
	stored, err := s.backend.Get(ctx, path.Join(manifestsFolder, name))
	if header := sealHeader.FindSubmatch(stored); header != nil {
		return string(header[2]), nil
	} else if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return "", err
}

func (s *Store) chunkName(id ID) string {
	name := id.String()
	if s.keys != nil {
		name = hex.EncodeToString(aead.Derive(s.secret, "chunk name "+name))
	}
	return path.Join(chunksFolder, name[:2], name)
}

func (s *Store) sealChunk(id ID, compressed []byte) []byte {
	if s.keys == nil {
		return compressed
	}
	return aead.New(s.secret, "chunk "+id.String()).Seal(nil, nil, compressed, nil)
}

func (s *Store) openChunk(id ID, stored []byte) ([]byte, error) {
	if s.keys == nil {
		return stored, nil
	}
	compressed, err := aead.New(s.secret, "chunk "+id.String()).Open(nil, nil, stored, nil)
	if err != nil {
		// Its ID must not reach a log.
		return nil, fmt.Errorf("%s is %w", s.chunkName(id), ErrCorrupt)
	}
	return compressed, nil
}

// sealManifest binds it to its object's name, so that whoever can write the store cannot pass one off for another.
func (s *Store) sealManifest(ctx context.Context, object string, encoded []byte) ([]byte, error) {
	if s.keys == nil {
		return encoded, nil
	}
	key, err := s.keys.Get(ctx, s.scope)
	if err != nil {
		return nil, err
	}
	return aead.New(key, "manifest").Seal(fmt.Appendf(nil, "mitos-sealed %s %s\n", sealVersion, s.scope), nil, encoded, []byte(object)), nil
}

func (s *Store) openManifest(ctx context.Context, object string, stored []byte) ([]byte, error) {
	if s.keys == nil {
		return stored, nil
	}
	header := sealHeader.FindSubmatch(stored)
	if header == nil {
		return nil, fmt.Errorf("%w: it is not encrypted", ErrCorrupt)
	} else if string(header[1]) != sealVersion {
		return nil, fmt.Errorf("its encryption was %w", jsonfile.ErrNewer)
	}
	key, err := s.keys.Get(ctx, string(header[2]))
	// What can be had again goes with its key. Anything else is still wanted, and its key may come back from a backup.
	if errors.Is(err, fs.ErrNotExist) && path.Dir(object) != pinsFolder && !IsCached(strings.TrimPrefix(object, manifestsFolder+"/")) {
		return nil, fmt.Errorf("%w: the key of %s is gone", ErrCorrupt, header[2])
	} else if err != nil {
		return nil, err
	}
	encoded, err := aead.New(key, "manifest").Open(nil, nil, bytes.TrimPrefix(stored, header[0]), []byte(object))
	if err != nil {
		return nil, fmt.Errorf("%w: it does not decrypt", ErrCorrupt)
	}
	return encoded, nil
}
