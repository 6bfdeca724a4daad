package api

import "time"

// DefaultPack is the image that a sandbox gets when its request names no image, template, pool or snapshot.
const DefaultPack = "python"

// DevPack is the pack that has a compiler, Node and Docker.
const DevPack = "dev"

// Phase is the state of a sandbox's lifecycle.
type Phase string

const (
	// PhaseReady means that the sandbox runs and takes requests.
	PhaseReady Phase = "Ready"
	// PhasePaused means that the sandbox is stored on disk, and has no process.
	PhasePaused Phase = "Paused"
	// PhaseLost means that the sandbox's VM ended without being asked to. The sandbox keeps its disks and checkpoints.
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

// CreateRequest asks for a sandbox. If the request names nothing to start from, the sandbox gets the DefaultPack.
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
	// AllowSecretInheritance gives the sandbox the secrets of the checkpoint that it is made from.
	AllowSecretInheritance bool `json:"allow_secret_inheritance,omitempty"`
	// Workspace is copied into /workspace, and is committed when the sandbox ends. Outputs holds the options for its commits.
	Workspace string   `json:"workspace,omitempty"`
	Outputs   []Output `json:"outputs,omitempty"`
	// Network adds to the allowlist of the template or checkpoint. With ReplaceNetwork, it replaces that allowlist.
	Network        Network `json:"network,omitzero"`
	ReplaceNetwork bool    `json:"replace_network,omitempty"`
	TTLSeconds     int64   `json:"ttl_seconds,omitempty"`
	// PauseOnExpiry pauses the sandbox when its TTL runs out, instead of terminating it.
	PauseOnExpiry bool `json:"pause_on_expiry,omitempty"`
	// Isolation is the weakest isolation that is acceptable for the sandbox.
	Isolation Isolation `json:"isolation,omitempty"`
	Idleness
	Resources

	// IdempotencyKey is sent in the IdempotencyHeader, not in the body.
	IdempotencyKey string `json:"-"`
}

// IdempotencyHeader makes a create or a fork safe to send again.
// A repeated request returns the sandboxes that the first request created.
const IdempotencyHeader = "Idempotency-Key"

// What happens to a sandbox that is idle.
const (
	OnIdlePause     = "pause"
	OnIdleTerminate = "terminate"
)

// Idleness says what happens when no request has used a sandbox's guest for a time.
type Idleness struct {
	IdleTimeoutSeconds int64 `json:"idle_timeout_seconds,omitempty"`
	// OnIdle defaults to OnIdlePause. The next request then resumes the sandbox.
	OnIdle string `json:"on_idle,omitempty"`
}

// MaxTTL is the upper limit of every TTL and timeout.
const MaxTTL = 365 * 24 * time.Hour

// CheckSeconds returns an error if a TTL or a timeout is out of range.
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
	// Token gives access to this sandbox only. Only the call that created the sandbox returns it.
	Token string `json:"token,omitempty"`
	Phase Phase  `json:"phase"`
	// Reason says why the sandbox was lost, is suspended or out of reach, or was kept after it should have ended.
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
	// PauseOnExpiry says that the sandbox is paused, not terminated, when its TTL runs out.
	PauseOnExpiry bool `json:"pause_on_expiry,omitempty"`
	Idleness
	// Workspace is the bound workspace. Revision is the revision that the sandbox's next commit builds on.
	Workspace string `json:"workspace,omitempty"`
	Revision  string `json:"revision,omitempty"`
	// Notice says why the sandbox did not resume from its workspace's resumable head.
	Notice string `json:"notice,omitempty"`
	// Secrets holds the names of the secrets that the sandbox can use.
	Secrets []string `json:"secrets,omitempty"`
	// Org and Key identify the sandbox's owner. Both are empty if the operator created it.
	Org string `json:"org,omitempty"`
	Key string `json:"key,omitempty"`
}

// SandboxList holds sandboxes, oldest first.
type SandboxList struct {
	Sandboxes []Sandbox `json:"sandboxes"`
}
