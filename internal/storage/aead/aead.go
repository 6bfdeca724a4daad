// Package aead derives the keys and the authenticated ciphers with which stored data is encrypted.
package aead

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"
	"strings"

	"mitos.run/mitos/internal/util/textfile"
)

const minKeyText = 32

// Derive returns a key of 32 bytes for one purpose, derived from key by HKDF-SHA256.
func Derive(key []byte, purpose string) []byte {
	return must(hkdf.Key(sha256.New, key, nil, purpose, 32))
}

// New returns AES-256-GCM under the key that Derive gives. The cipher chooses a random nonce for each message.
func New(key []byte, purpose string) cipher.AEAD {
	return must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(Derive(key, purpose)))))
}

// must is for constructors that fail only on a wrong size. The sizes here are constants.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// FromFile is like New, with the key read from a file of random text.
func FromFile(path, purpose string) (cipher.AEAD, error) {
	text, err := textfile.Read(path)
	key := strings.TrimSpace(string(text))
	if err != nil {
		return nil, err
	} else if len(key) < minKeyText {
		return nil, fmt.Errorf("%s holds fewer than %d characters", path, minKeyText)
	}
	return New([]byte(key), purpose), nil
}
