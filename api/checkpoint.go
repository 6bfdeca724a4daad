package api

import "time"

// CheckpointRequest asks for a checkpoint. By default a checkpoint stays until it is removed.
type CheckpointRequest struct {
	// Ephemeral removes the checkpoint when the last sandbox that can roll back to it ends.
	Ephemeral bool     `json:"ephemeral,omitempty"`
	Metadata  Metadata `json:"metadata,omitempty"`
}

// Checkpoint is a stored snapshot of a sandbox.
type Checkpoint struct {
	ID        string    `json:"id"`
	Sandbox   string    `json:"sandbox"`
	Image     string    `json:"image"`
	Template  string    `json:"template"`
	Org       string    `json:"org,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	Ephemeral bool      `json:"ephemeral,omitempty"`
	Metadata  Metadata  `json:"metadata,omitempty"`
	// SizeBytes counts only the data that the checkpoint shares with nothing else.
	SizeBytes int64 `json:"size_bytes"`
}

// CheckpointList holds checkpoints, oldest first.
type CheckpointList struct {
	Checkpoints []Checkpoint `json:"checkpoints"`
}

// ResumeRequest asks for a paused sandbox to run again.
type ResumeRequest struct {
	// DiscardMemory boots from the stored disks. Use it to reach the files of a snapshot whose memory cannot be resumed.
	DiscardMemory bool `json:"discard_memory,omitempty"`
}

// RollbackRequest asks for a sandbox to return to a checkpoint. The sandbox keeps its id, name and token.
type RollbackRequest struct {
	// Checkpoint defaults to the sandbox's newest checkpoint.
	Checkpoint string `json:"checkpoint,omitempty"`
	ResumeRequest
}
