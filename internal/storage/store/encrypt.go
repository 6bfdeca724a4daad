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

// In an encrypted store, a chunk's key and name derive from its ID. IDs are known only from manifests, and each manifest is encrypted with the
// key of a scope. So scopes share chunks, and destroying a scope's key makes exactly those chunks unreadable that no other scope has.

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
	// Scopes lists the scopes that have a key.
	Scopes(ctx context.Context) ([]string, error)
}

// NewEncrypted is like New, for a store that holds nothing in plain text. Reading any data needs the root scope's key, besides the key of its own scope.
func NewEncrypted(ctx context.Context, b backend.Backend, keys Keys, root string) (*Store, error) {
	secret, err := keys.Get(ctx, root)
	return &Store{backend: b, keys: keys, secret: secret, scope: root}, err
}

// In returns a view of the store whose writers encrypt for this scope. Without encryption, In and the other methods on scopes have no effect.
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

// Shredded reports whether a scope's key is gone from the store. If another process destroyed the key, this process may still have a copy.
func (s *Store) Shredded(ctx context.Context, scope string) (bool, error) {
	if s.keys == nil {
		return false, nil
	}
	scopes, err := s.keys.Scopes(ctx)
	return err == nil && !slices.Contains(scopes, scope), err
}

// ScopeOf returns the scope that a manifest is encrypted for, or "" if the manifest is missing or not encrypted.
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
		// The error gives the chunk's name, since its ID must not reach a log.
		return nil, fmt.Errorf("%s is %w", s.chunkName(id), ErrCorrupt)
	}
	return compressed, nil
}

// sealManifest encrypts a manifest and binds it to its object's name. So someone who can write to the store cannot swap one manifest for another.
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
	// A pin or a cached manifest counts as gone with its key. Any other manifest is still wanted, and its key may come back from a backup.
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
