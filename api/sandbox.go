package api

import "time"

// DefaultPack is the image of a sandbox whose request names no source.
const DefaultPack = "python"

// Phase is where a sandbox stands in its life.
type Phase string

const (
	// PhaseReady means that the sandbox runs and takes requests.
	PhaseReady Phase = "Ready"
	// PhasePaused means that it is stored on disk, and has no process.
	PhasePaused Phase = "Paused"
	// PhaseLost means that its VM ended without being asked to.
	PhaseLost Phase = "Lost"
)

// Isolation names what separates a guest from its host.
type Isolation string

const (
	// IsolationHardware is virtualisation by the CPU, through KVM.
	IsolationHardware Isolation = "hardware"
	// IsolationEmulated is software emulation inside a confined process, which is weaker.
	IsolationEmulated Isolation = "emulated"
)

// Resources is the size of a sandbox. An empty field takes the template's value.
type Resources struct {
	CPU    Quantity `json:"cpu,omitempty"`
	Memory Quantity `json:"memory,omitempty"`
	Disk   Quantity `json:"disk,omitempty"`
}

// CreateRequest asks for a sandbox. With no source, it gets the python pack.
type CreateRequest struct {
	Image        string `json:"image,omitempty"`
	Template     string `json:"template,omitempty"`
	Pool         string `json:"pool,omitempty"`
	LanguagePack string `json:"language_pack,omitempty"`
	// Snapshot is a checkpoint's id.
	Snapshot string `json:"snapshot,omitempty"`
	ResumeRequest

	Metadata Metadata `json:"metadata,omitempty"`

	Name    string            `json:"name,omitempty"`
	Env     map[string]string `json:"env,omitempty"`
	Secrets map[string]Secret `json:"secrets,omitempty"`
	// AllowSecretInheritance gives it the secrets of the checkpoint that it is made from.
	AllowSecretInheritance bool `json:"allow_secret_inheritance,omitempty"`
	// Workspace fills /workspace, and is committed when the sandbox ends. Outputs shape its commits.
	Workspace string   `json:"workspace,omitempty"`
	Outputs   []Output `json:"outputs,omitempty"`
	// Network adds to what its template or checkpoint allows, unless ReplaceNetwork makes it the whole list.
	Network        Network `json:"network,omitzero"`
	ReplaceNetwork bool    `json:"replace_network,omitempty"`
	TTLSeconds     int64   `json:"ttl_seconds,omitempty"`
	// PauseOnExpiry keeps it when its TTL runs out.
	PauseOnExpiry bool `json:"pause_on_expiry,omitempty"`
	// Isolation is the least that the sandbox may have.
	Isolation Isolation `json:"isolation,omitempty"`
	Idleness
	Resources

	// IdempotencyKey travels as a header.
	IdempotencyKey string `json:"-"`
}

// IdempotencyHeader makes a create or a fork safe to send again: a repeat gets the sandboxes that the first made.
const IdempotencyHeader = "Idempotency-Key"

// What happens to a sandbox that is idle.
const (
	OnIdlePause     = "pause"
	OnIdleTerminate = "terminate"
)

// Idleness says what happens when no request has used a sandbox's guest for a time.
type Idleness struct {
	IdleTimeoutSeconds int64 `json:"idle_timeout_seconds,omitempty"`
	// OnIdle is pause if left out. The next request then resumes it.
	OnIdle string `json:"on_idle,omitempty"`
}

// MaxTTL bounds every TTL and timeout.
const MaxTTL = 365 * 24 * time.Hour

// CheckSeconds refuses a TTL or a timeout that is out of range.
func CheckSeconds(field string, seconds int64) error {
	if seconds < 0 || seconds > int64(MaxTTL.Seconds()) {
		return Invalid(field, "it is negative, or over a year", "Give a number of seconds, or 0 for no limit.")
	}
	return nil
}

// TTLRequest sets a sandbox's expiry, counted from now. Zero means never.
type TTLRequest struct {
	TTLSeconds *int64 `json:"ttl_seconds"`
}

// Sandbox describes one microVM.
type Sandbox struct {
	ID   string `json:"id"`
	Name string `json:"name,omitempty"`
	// Token opens this sandbox only. It is given once, by the call that made the sandbox.
	Token string `json:"token,omitempty"`
	Phase Phase  `json:"phase"`
	// Reason says why a sandbox was lost, stands still, or was kept after its end.
	Reason    string    `json:"reason,omitempty"`
	Isolation Isolation `json:"isolation"`
	Image     string    `json:"image"`
	Template  string    `json:"template"`
	Pool      string    `json:"pool,omitempty"`
	Parent    string    `json:"parent,omitempty"`
	CPU       int       `json:"cpu"`
	Memory    Quantity  `json:"memory"`
	Disk      Quantity  `json:"disk"`
	Volumes   []Volume  `json:"volumes,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Metadata  Metadata  `json:"metadata,omitempty"`
	// PauseOnExpiry says that it is kept when its TTL runs out.
	PauseOnExpiry bool `json:"pause_on_expiry,omitempty"`
	Idleness
	// Revision is the one of its Workspace that its next commit builds on.
	Workspace string `json:"workspace,omitempty"`
	Revision  string `json:"revision,omitempty"`
	// Notice says why it did not carry on from a resumable head.
	Notice string `json:"notice,omitempty"`
	// Secrets holds the names of those that it can use.
	Secrets []string `json:"secrets,omitempty"`
	// Org and Key say whose it is. Both are empty for the operator's.
	Org string `json:"org,omitempty"`
	Key string `json:"key,omitempty"`
}

// SandboxList holds sandboxes, oldest first.
type SandboxList struct {
	Sandboxes []Sandbox `json:"sandboxes"`
}
