package api

// ForkRequest asks for live copies of a sandbox.
type ForkRequest struct {
	// Replicas is the number of children. Left out, it is one.
	Replicas *int `json:"replicas,omitempty"`
	// AllowSecretInheritance gives them the parent's secrets.
	AllowSecretInheritance bool `json:"allow_secret_inheritance,omitempty"`
	// TTLSeconds gives them an expiry of their own. Left out, they have the parent's.
	TTLSeconds int64 `json:"ttl_seconds,omitempty"`

	// IdempotencyKey travels as a header.
	IdempotencyKey string `json:"-"`
}

// Count returns the number of children.
func (r ForkRequest) Count() int {
	if r.Replicas == nil {
		return 1
	}
	return *r.Replicas
}

// ForkResult holds the children, and how long the parent's workload stood still.
type ForkResult struct {
	Sandboxes []Sandbox `json:"sandboxes"`
	PauseMS   float64   `json:"pause_ms"`
}
