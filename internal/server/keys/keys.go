// Package keys issues, stores and checks the API keys that the server accepts. Only a digest of each key's token is stored.
package keys

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/jsonfile"
)

const recordVersion = 1

// record is the stored form of an API key. One special record holds the signing key instead.
type record struct {
	Version int `json:"version"`
	api.Key
	Digest     string `json:"token_sha256"`
	SigningKey string `json:"sealing_key,omitempty"`
}

// Store holds all API keys in memory, and writes each change to its Backend. It is safe for concurrent use.
type Store struct {
	backend Backend

	mu sync.Mutex
	// byDigest finds a key by the digest of its token, so the time that a lookup takes reveals nothing about the token.
	byDigest map[string]Key
	// digestOf maps a key's id to its digest.
	digestOf map[string]string
	// signingKey signs the tokens that Sign returns. It is empty until it is first needed.
	signingKey string
}

// Open loads the keys from a backend. A record that cannot be read is logged and skipped, so its key is not accepted.
func Open(backend Backend, log *slog.Logger) (*Store, error) {
	s := &Store{backend: backend, byDigest: map[string]Key{}, digestOf: map[string]string{}}
	stored, err := backend.Load()
	for _, text := range stored {
		var r record
		if err := jsonfile.Decode(text, recordVersion, &r); err != nil {
			log.Warn("skipping an API key whose record cannot be read", "error", err)
		} else if r.SigningKey != "" {
			s.signingKey = r.SigningKey
		} else {
			s.index(r)
		}
	}
	return s, err
}

// index makes a record's key available to lookups. The caller must hold the lock.
func (s *Store) index(r record) {
	key := Key{Key: r.Key}
	key.life, key.end = context.WithCancel(context.Background())
	if r.RequestsPerMinute > 0 {
		key.limiter = rate.NewLimiter(rate.Limit(r.RequestsPerMinute)/60, r.RequestsPerMinute)
	}
	s.byDigest[r.Digest], s.digestOf[r.ID] = key, r.Digest
}

// store saves a key and then indexes it. The caller must hold the lock.
func (s *Store) store(key api.Key, digest string) error {
	r := record{Version: recordVersion, Key: key, Digest: digest}
	text, _ := json.Marshal(r)
	err := s.backend.Save(key.ID, text)
	if err == nil {
		s.index(r)
	}
	return err
}

func digest(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// ByToken returns the key that has a token, even if the key has been revoked.
func (s *Store) ByToken(token string) (Key, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, found := s.byDigest[digest(token)]
	return key, found
}

// ByID returns the key that has an id, even if the key has been revoked.
func (s *Store) ByID(id string) (Key, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, found := s.byDigest[s.digestOf[id]]
	return key, found
}

// Create issues a key. by is the caller's own key, or nil for the operator.
func (s *Store) Create(request api.KeyRequest, by *Key) (api.Key, error) {
	request, err := resolve(request, by)
	if err != nil {
		return api.Key{}, err
	}
	key, token := api.Key{ID: "key-" + strings.ToLower(rand.Text()[:12]), KeyRequest: request, CreatedAt: time.Now().UTC()}, newToken(request.Format)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.store(key, digest(token)); err != nil {
		return api.Key{}, err
	}
	key.Token = token
	return key, nil
}

// List returns the keys of the caller's org, oldest first. by is the caller's own key. If it is nil, List returns every org's keys.
func (s *Store) List(by *Key) []api.Key {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := []api.Key{}
	for _, key := range s.byDigest {
		if by == nil || by.Org == key.Org {
			list = append(list, key.Key)
		}
	}
	slices.SortFunc(list, func(a, b api.Key) int { return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID)) })
	return list
}

// Revoke ends a key of the caller's org permanently. by is the caller's own key, or nil for the operator.
func (s *Store) Revoke(id string, by *Key) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, found := s.byDigest[s.digestOf[id]]
	if !found || by != nil && by.Org != key.Org {
		// The message does not repeat the id, since the caller may have given a token by mistake.
		return api.NewError(api.CodeNotFound, "no such key", "no key has that id", "List the keys with `mitos auth keys ls`. An id begins with key-.")
	} else if key.Revoked() {
		return nil
	}
	key.RevokedAt = time.Now().UTC()
	err := s.store(key.Key, s.digestOf[id])
	if err == nil {
		key.end()
	}
	return err
}
