package api

import "time"

// Scope is something that an API key may do.
type Scope string

// The scopes. Every key may list and describe what its org owns, so a key with only ScopeRead is read-only.
const (
	ScopeRead      Scope = "read"
	ScopeSandboxes Scope = "sandboxes"
	ScopeTemplates Scope = "templates"
	ScopeKeys      Scope = "keys"
	// ScopePrivateNetwork lets the key's allowlists name the host and private address ranges.
	ScopePrivateNetwork Scope = "private-network"
)

// Quota limits what one key may use. An empty field means no limit.
type Quota struct {
	// MaxSandboxes counts paused sandboxes too.
	MaxSandboxes int `json:"max_sandboxes,omitempty"`
	// MaxMemory limits the total memory size of the key's running sandboxes.
	MaxMemory         Quantity `json:"max_memory,omitempty"`
	RequestsPerMinute int      `json:"requests_per_minute,omitempty"`
}

// KeyRequest asks for an API key.
type KeyRequest struct {
	// Org defaults to the caller's org.
	Org   string `json:"org,omitempty"`
	Name  string `json:"name,omitempty"`
	Email string `json:"email,omitempty"`
	// Scopes defaults to ScopeSandboxes and ScopeTemplates.
	Scopes []Scope `json:"scopes,omitempty"`
	// Format is KeyFormatE2B, or empty for a token in the mitos format.
	Format string `json:"format,omitempty"`
	Quota
}

// KeyFormatE2B gives a token the format that E2B's older SDKs require.
const KeyFormatE2B = "e2b"

// Key describes an API key.
type Key struct {
	ID string `json:"id"`
	// Token is returned only by the call that created the key.
	Token string `json:"token,omitempty"`
	KeyRequest
	CreatedAt time.Time `json:"created_at"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

// KeyList holds keys, oldest first.
type KeyList struct {
	Keys []Key `json:"keys"`
}

// Identity says who a caller is.
type Identity struct {
	// Key is nil for the server's operator.
	Key *Key `json:"key,omitempty"`
}
