// Package keys issues and checks API keys. Only a digest of each token is stored.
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

// record is that of an API key, or else the one that has the sealing key.
type record struct {
	Version int `json:"version"`
	api.Key
	Digest     string `json:"token_sha256"`
	SealingKey string `json:"sealing_key,omitempty"`
}

// Store is safe for concurrent use.
type Store struct {
	shelf Shelf

	mu sync.Mutex
	// byDigest is searched by digest, whose timing tells nothing of a token.
	byDigest map[string]Key
	digestOf map[string]string
	// sealingKey is empty until it is first needed.
	sealingKey string
}

// Open reads a shelf's keys. One that cannot be read opens nothing.
func Open(shelf Shelf, log *slog.Logger) (*Store, error) {
	s := &Store{shelf: shelf, byDigest: map[string]Key{}, digestOf: map[string]string{}}
	stored, err := shelf.Load()
	for _, text := range stored {
		var r record
		if err := jsonfile.Decode(text, recordVersion, &r); err != nil {
			log.Warn("leaving a key that cannot be read", "error", err)
		} else if r.SealingKey != "" {
			s.sealingKey = r.SealingKey
		} else {
			s.serve(r)
		}
	}
	return s, err
}

// serve needs the lock.
func (s *Store) serve(r record) {
	key := Key{Key: r.Key}
	key.life, key.end = context.WithCancel(context.Background())
	if r.RequestsPerMinute > 0 {
		key.limiter = rate.NewLimiter(rate.Limit(r.RequestsPerMinute)/60, r.RequestsPerMinute)
	}
	s.byDigest[r.Digest], s.digestOf[r.ID] = key, r.Digest
}

// store needs the lock.
func (s *Store) store(key api.Key, digest string) error {
	r := record{Version: recordVersion, Key: key, Digest: digest}
	text, _ := json.Marshal(r)
	err := s.shelf.Save(key.ID, text)
	if err == nil {
		s.serve(r)
	}
	return err
}

func digest(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// ByToken also finds a key that has been revoked.
func (s *Store) ByToken(token string) (Key, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, found := s.byDigest[digest(token)]
	return key, found
}

// ByID also finds a key that has been revoked.
func (s *Store) ByID(id string) (Key, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, found := s.byDigest[s.digestOf[id]]
	return key, found
}

// In what follows, by is the caller's key, or nil for the operator.

// Create issues a key.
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

// List describes the keys that the caller may know of, oldest first.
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

// Revoke ends a key for good.
func (s *Store) Revoke(id string, by *Key) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, found := s.byDigest[s.digestOf[id]]
	if !found || by != nil && by.Org != key.Org {
		// It is not quoted, since it may be a token.
		return api.NewError(api.CodeNotFound, "no such key", "none has that id", "List them with `mitos auth keys ls`. An id begins with key-.")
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
