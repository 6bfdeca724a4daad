// Package kms keeps the data keys that encrypt stored data. Each is stored wrapped (encrypted) by a key that the operator holds elsewhere.
package kms

import (
	"context"
	"crypto/cipher"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/aead"
)

// KMS is a key management service, which wraps data keys. A key that was wrapped for one scope does not unwrap for another.
type KMS interface {
	// Wrap encrypts a scope's data key.
	Wrap(ctx context.Context, scope string, key []byte) ([]byte, error)
	// Unwrap decrypts a data key that Wrap encrypted for the same scope.
	Unwrap(ctx context.Context, scope string, wrapped []byte) ([]byte, error)
}

// File returns the path of the key file that a --kms value names, or "" if it names a service.
func File(location string) string {
	if strings.HasPrefix(location, awsScheme) {
		return ""
	}
	return location
}

// Open opens awskms:KEY, or a key file of random text. It tests the KMS by wrapping and unwrapping a key.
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

// keyFile is a KMS whose key is in a local file.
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
		return nil, api.NewError(api.CodeSetupFailed, "cannot unwrap the key of "+scope, "another key file wrapped this data key, or the data key is damaged",
			"Start forkd with the earlier --kms.")
	}
	return key, nil
}
