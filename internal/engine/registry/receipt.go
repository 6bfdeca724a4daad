package registry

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

// Receipt marks the sandboxes that one idempotent request made. It is part of their records, so it lasts exactly as long as they do.
// The idempotency key is not stored, and the sandboxes' tokens can be worked out again only with that key.
type Receipt struct {
	// Key and Request are signatures, made with the idempotency key, of the request's scope and of its body.
	Key     []byte `json:"key_sha256"`
	Request []byte `json:"request_hmac"`
	Salt    string `json:"salt"`
	// PauseMS is how long a fork paused its parent.
	PauseMS float64 `json:"pause_ms,omitempty"`
	// ParentName lets a repeated fork name its parent after the parent has ended.
	ParentName string `json:"parent_name,omitempty"`

	// These are known only to the daemon that served the request.
	idempotencyKey, scope string
}

// Idempotent is a request that may be repeated.
type Idempotent struct {
	// Key is the caller's idempotency key. Without a key, every request is served.
	Key string
	// Scope is where the key must be unique. For a fork, it is the parent's id.
	Scope string
	// Body must be the same in a repeat.
	Body       any
	ParentName string
}

// Once calls serve, unless the request is a repeat. For a repeat it returns the sandboxes that the first request made, with the same tokens.
// serve must put the receipt into the record of every sandbox that it makes. The receipt is nil if the request has no key.
func (r *Registry) Once(ctx context.Context, request Idempotent, serve func(*Receipt) (api.ForkResult, error)) (api.ForkResult, error) {
	if request.Key == "" {
		return serve(nil)
	} else if len(request.Key) > maxIdempotencyKey {
		return api.ForkResult{}, api.Invalid(api.IdempotencyHeader, "it is over 255 bytes", "Use a random value, such as a UUID.")
	}
	body, err := json.Marshal(request.Body)
	if err != nil {
		return api.ForkResult{}, err
	}
	receipt := &Receipt{
		Key: sign(request.Key, []byte(request.Scope)), Request: sign(request.Key, body), Salt: rand.Text(), ParentName: request.ParentName,
		idempotencyKey: request.Key, scope: request.Scope,
	}
	unlock, err := r.requests.Lock(ctx, string(receipt.Key))
	if err != nil {
		return api.ForkResult{}, err
	}
	defer unlock()
	if earlier, err := r.madeBy(receipt); err != nil || earlier.Sandboxes != nil {
		return earlier, err
	}
	r.setServing(receipt, true)
	defer r.setServing(receipt, false)
	return serve(receipt)
}

// ParentOfFork returns the id of the parent of an earlier fork that had this idempotency key. The parent itself may have ended since.
func (r *Registry) ParentOfFork(key, parentIDOrName string) (parentID string, found bool) {
	matches := func(receipt *Receipt, parentID string) bool {
		return (parentID == parentIDOrName || receipt.ParentName == parentIDOrName) && bytes.Equal(receipt.Key, sign(key, []byte(parentID)))
	}
	if key == "" || parentIDOrName == "" {
		return "", false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for receipt := range r.serving {
		if matches(receipt, receipt.scope) {
			return receipt.scope, true
		}
	}
	for _, listed := range r.entries {
		if s := listed.current.Load(); s.Receipt != nil && matches(s.Receipt, s.Parent) {
			return s.Parent, true
		}
	}
	return "", false
}

// madeBy returns the sandboxes that an earlier request with the same key and scope made.
func (r *Registry) madeBy(repeat *Receipt) (made api.ForkResult, _ error) {
	for _, s := range r.All() {
		if s.Receipt == nil || !bytes.Equal(s.Receipt.Key, repeat.Key) {
			continue
		}
		if !bytes.Equal(s.Receipt.Request, repeat.Request) {
			return api.ForkResult{}, api.NewError(api.CodeConflict, "the idempotency key is taken", "a different request was sent with the same key",
				"Give each request a random key of its own.")
		}
		described := s.Describe()
		described.Token, _ = NewToken(s.ID, &Receipt{Salt: s.Receipt.Salt, idempotencyKey: repeat.idempotencyKey})
		made.Sandboxes, made.PauseMS = append(made.Sandboxes, described), s.Receipt.PauseMS
	}
	return made, nil
}

func (r *Registry) setServing(receipt *Receipt, serving bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if serving {
		r.serving[receipt] = true
	} else {
		delete(r.serving, receipt)
	}
}

func sign(key string, message []byte) []byte {
	mac := hmac.New(sha256.New, []byte(key))
	mac.Write(message)
	return mac.Sum(nil)
}
