// Package kms keeps data keys, each wrapped by a key that the operator holds elsewhere.
package kms

import (
	"context"
	"crypto/cipher"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/aead"
)

// KMS wraps data keys. One that was wrapped for a scope unwraps for no other.
type KMS interface {
	// Wrap encrypts a key.
	Wrap(ctx context.Context, scope string, key []byte) ([]byte, error)
	// Unwrap undoes Wrap.
	Unwrap(ctx context.Context, scope string, wrapped []byte) ([]byte, error)
}

// File returns the path that a location names, or nothing if it names a service.
func File(location string) string {
	if strings.HasPrefix(location, awsScheme) {
		return ""
	}
	return location
}

// Open takes awskms:KEY or a file of random text. It returns a KMS only once that has wrapped a key, and unwrapped it.
func Open(ctx context.Context, location string) (k KMS, err error) {
	if path := File(location); path != "" {
		k, err = openFile(path)
	} else {
		k, err = openAWS(ctx, strings.TrimPrefix(location, awsScheme))
	}
	if err != nil {
		return nil, err
	}
	const scope = "trial"
	wrapped, err := k.Wrap(ctx, scope, newKey())
	if err == nil {
		_, err = k.Unwrap(ctx, scope, wrapped)
	}
	return k, err
}

const purpose = "mitos-kms-v1"

type keyFile struct{ cipher.AEAD }

func openFile(path string) (KMS, error) {
	wrapper, err := aead.FromFile(path, purpose)
	if err != nil {
		return nil, api.Invalid("--kms", err.Error(), "Give awskms:KEY, or a key file. Put a missing file back; or for a new key, run `openssl rand -hex 32 > FILE`.")
	}
	return keyFile{wrapper}, nil
}

func (f keyFile) Wrap(_ context.Context, scope string, key []byte) ([]byte, error) {
	return f.Seal(nil, nil, key, []byte(scope)), nil
}

func (f keyFile) Unwrap(_ context.Context, scope string, wrapped []byte) ([]byte, error) {
	key, err := f.Open(nil, nil, wrapped, []byte(scope))
	if err != nil {
		return nil, api.NewError(api.CodeSetupFailed, "cannot unwrap the key of "+scope, "the key file is not the one that wrapped it, or it is damaged",
			"Start forkd with the earlier --kms.")
	}
	return key, nil
}
