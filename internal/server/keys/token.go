package keys

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"encoding/hex"
	"encoding/json"
	"strings"

	"mitos.run/mitos/api"
)

const (
	tokenPrefix     = "mk_"
	e2bPrefix       = "e2b_"
	signaturePrefix = "mseal_"

	// TokenPattern matches the token of every API key, and every token that Sign returns.
	TokenPattern = `(` + tokenPrefix + `|` + signaturePrefix + `)[A-Z2-7]{20,}|` + e2bPrefix + `[0-9a-f]{40}`

	signingKeyRecord = "sealing-key"
	secretBytes      = 20
)

func newToken(format string) string {
	if format != api.KeyFormatE2B {
		return tokenPrefix + rand.Text()
	}
	secret := make([]byte, secretBytes)
	rand.Read(secret)
	return e2bPrefix + hex.EncodeToString(secret)
}

// IsToken reports whether a token has the prefix of an API key's token.
func IsToken(token string) bool {
	return strings.HasPrefix(token, tokenPrefix) || strings.HasPrefix(token, e2bPrefix)
}

// Sign returns a token that only this store can make: an HMAC of the subject.
// The same subject gives the same token after a restart too, because the signing key is stored.
func (s *Store) Sign(subject string) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.signingKey == "" {
		r := record{Version: recordVersion, SigningKey: rand.Text()}
		text, _ := json.Marshal(r)
		if err := s.backend.Save(signingKeyRecord, text); err != nil {
			return "", err
		}
		s.signingKey = r.SigningKey
	}
	mac := hmac.New(sha256.New, []byte(s.signingKey))
	mac.Write([]byte(subject))
	return signaturePrefix + base32.StdEncoding.EncodeToString(mac.Sum(nil)[:secretBytes]), nil
}
