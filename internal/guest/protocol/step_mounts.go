package protocol

// These tools give a build step the mounts that its RUN instruction asks for. The host first stages each mount's content
// outside the root filesystem, so that none of it becomes part of the step's layer.
const (
	ToolStage      = "stage"       // Staged, with members
	ToolPackStaged = "pack-staged" // Staged → members, or nothing if it is unchanged since it was staged or last packed
	ToolRelay      = "relay"       // Relay, with replies → one byte once the socket listens, then requests
	ToolMount      = "mount"       // MountStep
	ToolUnmount    = "unmount"     // UnmountStep
)

// StagedName is the name of the top member of staged content, which is a file or a folder.
const StagedName = "data"

// Staged identifies content that is ready to be mounted. Staging it again replaces it.
type Staged struct {
	Name string `json:"name"`
	// InMemory keeps the content off the guest's disks.
	InMemory bool `json:"in_memory,omitempty"`
}

// Relay stages a Unix socket, and passes each request that arrives there to the host, one at a time.
// Requests and replies begin with their length in four bytes, as in the SSH agent protocol.
type Relay struct {
	Staged Staged `json:"staged"`
	Mode   uint32 `json:"mode"`
	UID    uint32 `json:"uid"`
	GID    uint32 `json:"gid"`
}

// MountStep mounts each of Mounts, and creates the targets that do not exist.
type MountStep struct {
	Mounts []StepMount `json:"mounts"`
}

// StepMount is one mount of staged content. Without staged content, it is a tmpfs.
type StepMount struct {
	Staged   Staged `json:"staged,omitzero"`
	Target   string `json:"target"`
	ReadOnly bool   `json:"read_only,omitempty"`
	// Size, if set, limits a tmpfs, in bytes.
	Size int64 `json:"size,omitempty"`
}

// UnmountStep kills every other command, and undoes MountStep. It removes the targets that were created, unless something was written there.
type UnmountStep struct {
	// Discard lists the staged content that is no longer needed.
	Discard []Staged `json:"discard,omitempty"`
}
