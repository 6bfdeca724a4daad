package kms

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync"

	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/keylock"
)

const recordVersion = 1

// Folder is where a backend holds the wrapped keys.
const Folder = "scopes"

// record is a wrapped data key, as it is stored.
type record struct {
	Version int `json:"version"`
	// For tells an operator whose key it is.
	For     string `json:"for"`
	Wrapped []byte `json:"wrapped"`
}

// Keyring holds a data key for each scope. It asks the KMS to unwrap each key only once. It is safe for concurrent use.
type Keyring struct {
	kms     KMS
	objects backend.Backend
	// scopeLocks stops Get from caching a key that Destroy removes at the same time.
	scopeLocks keylock.Locks
	unwrapped  sync.Map
}

// NewKeyring returns the keyring that a backend holds.
func NewKeyring(k KMS, objects backend.Backend) *Keyring {
	return &Keyring{kms: k, objects: objects}
}

func newKey() []byte {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // it never fails
	return key
}

func objectOf(scope string) string { return path.Join(Folder, scope) }

// Ensure gives a scope a key, unless it has one. If several nodes do so at once, they all end up with the same key.
func (k *Keyring) Ensure(ctx context.Context, scope, owner string) error {
	unlock, err := k.scopeLocks.Lock(ctx, scope)
	if err != nil {
		return err
	}
	defer unlock()
	if _, err := k.objects.Stat(ctx, objectOf(scope)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	key := newKey()
	wrapped, err := k.kms.Wrap(ctx, scope, key)
	if err != nil {
		return err
	}
	text, _ := json.Marshal(record{recordVersion, owner, wrapped})
	if err = k.objects.Create(ctx, objectOf(scope), append(text, '\n')); err == nil {
		k.unwrapped.Store(scope, key)
	} else if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// Get returns a scope's key, or fs.ErrNotExist.
func (k *Keyring) Get(ctx context.Context, scope string) ([]byte, error) {
	unlock, err := k.scopeLocks.Lock(ctx, scope)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if key, known := k.unwrapped.Load(scope); known {
		return key.([]byte), nil
	}
	var stored record
	text, err := k.objects.Get(ctx, objectOf(scope))
	if err != nil {
		return nil, err
	} else if err := jsonfile.Decode(text, recordVersion, &stored); err != nil {
		return nil, fmt.Errorf("%s: %w", objectOf(scope), err)
	}
	key, err := k.kms.Unwrap(ctx, scope, stored.Wrapped)
	if err == nil {
		k.unwrapped.Store(scope, key)
	}
	return key, err
}

// Destroy removes a scope's key for good, if it has one.
func (k *Keyring) Destroy(ctx context.Context, scope string) error {
	unlock, err := k.scopeLocks.Lock(ctx, scope)
	if err != nil {
		return err
	}
	defer unlock()
	k.unwrapped.Delete(scope)
	return k.objects.Erase(ctx, objectOf(scope))
}

// Scopes lists the scopes that have a key.
func (k *Keyring) Scopes(ctx context.Context) (scopes []string, _ error) {
	err := k.objects.List(ctx, Folder, func(object backend.Object) error {
		scopes = append(scopes, path.Base(object.Name))
		return nil
	})
	return scopes, err
}
