package registry

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/workspace"
)

const (
	// RecordFile is the name of a sandbox's record in the sandbox's folder.
	RecordFile    = "sandbox.json"
	recordVersion = 1
)

// Record is what is stored of a sandbox. It lies in the folder of the sandbox's VM, or of its snapshot while the sandbox is paused.
// A record is written once its folder is complete, and removed before its folder is. So a folder without a record is always a leftover.
type Record struct {
	Version int    `json:"version"`
	ID      string `json:"id"`
	// Generation rises whenever the sandbox moves to another folder. If a crash leaves two folders, the higher generation counts.
	Generation int `json:"generation,omitempty"`

	Name   string `json:"name,omitempty"`
	Parent string `json:"parent,omitempty"`
	Pool   string `json:"pool,omitempty"`
	// Key is the API key whose Quota the sandbox counts against.
	Key           string       `json:"key,omitempty"`
	Quota         api.Quota    `json:"quota,omitzero"`
	TokenHash     []byte       `json:"token_sha256"`
	Receipt       *Receipt     `json:"receipt,omitempty"`
	CreatedAt     time.Time    `json:"created_at"`
	ExpiresAt     time.Time    `json:"expires_at,omitzero"`
	PauseOnExpiry bool         `json:"pause_on_expiry,omitempty"`
	Metadata      api.Metadata `json:"metadata,omitempty"`
	api.Idleness
	// Checkpoints are the checkpoints that the sandbox can roll back to, oldest first.
	Checkpoints []string `json:"checkpoints,omitempty"`
	Workspace   Binding  `json:"workspace,omitzero"`
	machine.Settings

	Platform vmm.Platform   `json:"platform"`
	Guest    snapshot.Guest `json:"guest"`

	// PausedForIdleness is how the phase lifecycle.IdlePaused is stored. The registry sets it.
	PausedForIdleness bool `json:"dozed,omitempty"`
	// Loss is set while the sandbox is lost, and stays set while a lost sandbox runs for its last commit.
	Loss Loss `json:"loss,omitzero"`
	// EndsAtRestart says that this daemon is going to end the sandbox, for instance when a command ends. If the daemon dies first, the next daemon does it.
	EndsAtRestart bool `json:"ends_at_restart,omitempty"`
	// UnfinishedFork is set on a fork's first child while the records of the other children, which it lists, are being written.
	// If a crash leaves it set, the whole fork is undone.
	UnfinishedFork []string `json:"unfinished_fork,omitempty"`
}

// WasLost reports whether the sandbox is lost, or runs only for its last commit after it was lost.
func (r Record) WasLost() bool { return !r.Loss.At.IsZero() }

// Loss says when and how a sandbox's VM ended.
type Loss struct {
	At    time.Time `json:"at"`
	Cause string    `json:"cause"`
}

// Binding ties a sandbox to a workspace.
type Binding struct {
	Name string `json:"name"`
	// Revision is the revision that the next commit builds on. Mark is the guest's name for the files of that revision.
	Revision string            `json:"revision,omitempty"`
	Mark     string            `json:"mark,omitempty"`
	Outputs  workspace.Outputs `json:"outputs,omitzero"`
	Notice   string            `json:"notice,omitempty"`
	// Pending is the id of a commit that has begun. It is also the mark that the commit gives the guest.
	Pending string `json:"pending,omitempty"`
	// Failure says why the sandbox's last commit failed. The sandbox was kept because of that.
	Failure string `json:"failure,omitempty"`
	// OldEndsAtRestart is where earlier releases stored Record.EndsAtRestart. Files.Read moves the value there.
	OldEndsAtRestart bool `json:"doomed,omitempty"`
}

// ForFork returns the binding that a fork's children start with.
func (b Binding) ForFork() Binding {
	return Binding{Name: b.Name, Revision: b.Revision, Mark: b.Mark, Outputs: b.Outputs.ForFork()}
}

// RecordStore reads and writes records. Files implements it, and tests wrap Files to crash or fail between two writes.
type RecordStore interface {
	// Read returns the record in a folder. Its error is fs.ErrNotExist only if the folder has no record.
	Read(dir string) (Record, error)
	// Write replaces the record in a folder, whole or not at all. A durable write also survives a power cut.
	Write(dir string, record Record, durable bool) error
	// Remove removes the record in a folder, if there is one.
	Remove(dir string) error
}

// Files stores each record as a JSON file.
type Files struct{}

// Read implements RecordStore.
func (Files) Read(dir string) (record Record, _ error) {
	if err := jsonfile.Read(filepath.Join(dir, RecordFile), recordVersion, &record); err != nil {
		return Record{}, err
	}
	if record.ID == "" {
		return Record{}, errors.New(filepath.Join(dir, RecordFile) + ": the record has no id")
	}
	if record.Workspace.OldEndsAtRestart {
		record.EndsAtRestart, record.Workspace.OldEndsAtRestart = true, false
	}
	return record, nil
}

// Write implements RecordStore.
func (Files) Write(dir string, record Record, durable bool) error {
	record.Version = recordVersion
	if durable {
		return jsonfile.WriteDurably(filepath.Join(dir, RecordFile), record)
	}
	return jsonfile.Write(filepath.Join(dir, RecordFile), record)
}

// Remove implements RecordStore.
func (Files) Remove(dir string) error {
	if err := os.Remove(filepath.Join(dir, RecordFile)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
