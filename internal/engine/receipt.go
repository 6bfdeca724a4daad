package engine

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"

	"mitos.run/mitos/api"
)

const maxIdempotencyKey = 255

// receipt marks the sandboxes that one keyed request made. It is in their records, so it lasts exactly as long as they do.
// The key is not stored, and their tokens can be worked out again only with it.
type receipt struct {
	Key     []byte  `json:"key_sha256"`
	Request []byte  `json:"request_hmac"`
	Salt    string  `json:"salt"`
	PauseMS float64 `json:"pause_ms,omitempty"`

	key string
}

func sign(key string, message []byte) []byte {
	mac := hmac.New(sha256.New, []byte(key))
	mac.Write(message)
	return mac.Sum(nil)
}

// once runs serve unless a request with this key has been served within the same scope, in which case it returns what that made.
// serve gives the receipt, which is nil without a key, to all that it makes.
func (e *Engine) once(ctx context.Context, scope, key string, request any, serve func(*receipt) (api.ForkResult, error)) (api.ForkResult, error) {
	if key == "" {
		return serve(nil)
	} else if len(key) > maxIdempotencyKey {
		return api.ForkResult{}, api.Invalid(api.IdempotencyHeader, "it is over 255 bytes", "Use a random value, such as a UUID.")
	}
	encoded, err := json.Marshal(request)
	if err != nil {
		return api.ForkResult{}, err
	}
	mine := &receipt{Key: sign(key, []byte(scope)), Request: sign(key, encoded), Salt: rand.Text(), key: key}
	unlock, err := e.keys.Lock(ctx, string(mine.Key))
	if err != nil {
		return api.ForkResult{}, err
	}
	defer unlock()

	var earlier api.ForkResult
	for _, s := range e.all() {
		if s.Receipt == nil || !bytes.Equal(s.Receipt.Key, mine.Key) {
			continue
		}
		if !bytes.Equal(s.Receipt.Request, mine.Request) {
			return earlier, api.NewError(api.CodeConflict, "the idempotency key is taken", "another request came with it", "Give each request a random key of its own.")
		}
		described := s.describe()
		described.Token, _ = newToken(s.ID, &receipt{Salt: s.Receipt.Salt, key: key})
		earlier.Sandboxes, earlier.PauseMS = append(earlier.Sandboxes, described), s.Receipt.PauseMS
	}
	if earlier.Sandboxes != nil {
		return earlier, nil
	}
	return serve(mine)
}
