package registry

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base32"
	"strings"

	"mitos.run/mitos/internal/service"
)

// NewToken returns a sandbox's token, and the digest that is stored in its place. With a receipt, the same token can be made again.
// A token includes its sandbox's id, so that checking it never searches by the secret part.
func NewToken(id string, receipt *Receipt) (token string, hash []byte) {
	const length = 26
	secret := rand.Text()
	if receipt != nil {
		secret = base32.StdEncoding.EncodeToString(sign(receipt.Salt+receipt.idempotencyKey, []byte(id)))[:length]
	}
	token = service.SandboxTokenPrefix + id + "_" + secret
	digest := sha256.Sum256([]byte(token))
	return token, digest[:]
}

// FindByToken returns the sandbox that a token gives access to.
func (r *Registry) FindByToken(token string) (*Sandbox, error) {
	id, _, _ := strings.Cut(strings.TrimPrefix(token, service.SandboxTokenPrefix), "_")
	digest := sha256.Sum256([]byte(token))
	s, err := r.Find(id)
	if err != nil || subtle.ConstantTimeCompare(digest[:], s.TokenHash) != 1 {
		return nil, service.NoSandbox("")
	}
	return s, nil
}
