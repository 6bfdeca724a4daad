package api

// ForkRequest asks for live copies of a sandbox.
type ForkRequest struct {
	// Replicas is the number of children. The default is one.
	Replicas *int `json:"replicas,omitempty"`
	// AllowSecretInheritance gives the children the parent's secrets.
	AllowSecretInheritance bool `json:"allow_secret_inheritance,omitempty"`
	// TTLSeconds gives the children an expiry of their own. By default they expire with the parent.
	TTLSeconds int64 `json:"ttl_seconds,omitempty"`

	// IdempotencyKey is sent in the IdempotencyHeader, not in the body.
	IdempotencyKey string `json:"-"`
}

// Count returns the number of children.
func (r ForkRequest) Count() int {
	if r.Replicas == nil {
		return 1
	}
	return *r.Replicas
}

// ForkResult holds the children, and how long the parent's workload was frozen.
type ForkResult struct {
	Sandboxes []Sandbox `json:"sandboxes"`
	PauseMS   float64   `json:"pause_ms"`
}
