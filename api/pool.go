package api

// PoolSpec says which sandboxes a pool holds, and how many. Exactly one of Template and Image is set.
type PoolSpec struct {
	Template  string    `json:"template,omitempty"`
	Image     string    `json:"image,omitempty"`
	Resources Resources `json:"resources,omitzero"`
	// Isolation is the weakest isolation that is acceptable for the sandboxes.
	Isolation Isolation `json:"isolation,omitempty"`
	PoolSize
}

// PoolSize is how many spares a pool keeps. At most one field is set. The default is one replica.
type PoolSize struct {
	Replicas  *int       `json:"replicas,omitempty"`
	Autoscale *Autoscale `json:"autoscale,omitempty"`
}

// Autoscale keeps clamp(sandboxes in use + TargetSpare, MinWarm, MaxWarm) spares.
type Autoscale struct {
	MinWarm     int `json:"min_warm"`
	MaxWarm     int `json:"max_warm"`
	TargetSpare int `json:"target_spare"`
	// CooldownSeconds is how long the pool must have too many spares before it drops them. The default is 30.
	CooldownSeconds *int `json:"cooldown_seconds,omitempty"`
}

// PoolRequest asks for a pool.
type PoolRequest struct {
	Name string `json:"name"`
	PoolSpec
}

// Pool describes a pool of spare sandboxes.
type Pool struct {
	PoolRequest
	// Ready is the number of spares that are waiting. Desired is the number that the pool aims for.
	Ready   int `json:"ready"`
	Desired int `json:"desired"`
	InUse   int `json:"in_use"`
	// Error says why the last spare could not be made.
	Error *Error `json:"error,omitempty"`
}

// PoolList holds pools, sorted by name.
type PoolList struct {
	Pools []Pool `json:"pools"`
}
