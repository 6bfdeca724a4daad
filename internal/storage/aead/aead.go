// Package aead derives ciphers from keys.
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

const leastText = 32

// Derive returns the 32 bytes that HKDF-SHA256 makes of a key for one purpose.
func Derive(key []byte, purpose string) []byte {
	return must(hkdf.Key(sha256.New, key, nil, purpose, 32))
}

// New returns AES-256-GCM under such a derived key. It chooses each nonce itself.
func New(key []byte, purpose string) cipher.AEAD {
	return must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(Derive(key, purpose)))))
}

// must is for constructors that fail only on a size, and these are fixed.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// FromFile is New for a file of random text.
func FromFile(path, purpose string) (cipher.AEAD, error) {
	text, err := textfile.Read(path)
	key := strings.TrimSpace(string(text))
	if err != nil {
		return nil, err
	} else if len(key) < leastText {
		return nil, fmt.Errorf("%s holds under %d characters", path, leastText)
	}
	return New([]byte(key), purpose), nil
}
