// Package checkpoint stores a node's checkpoints. Each checkpoint is a folder with a snapshot and a record, and those folders are the only list of them.
// Which sandbox can roll back to a checkpoint is part of that sandbox's record, and not of this package.
package checkpoint

import (
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/util/jsonfile"
)

const (
	idPrefix      = "cp-"
	recordFile    = "checkpoint.json"
	recordVersion = 1
)

// Record is what is stored beside a checkpoint's snapshot.
type Record struct {
	Version   int       `json:"version"`
	ID        string    `json:"id"`
	Sandbox   string    `json:"sandbox"`
	CreatedAt time.Time `json:"created_at"`
	// Ephemeral says that the checkpoint is removed once nothing can use it.
	Ephemeral bool         `json:"ephemeral,omitempty"`
	Metadata  api.Metadata `json:"metadata,omitempty"`
	// Fork is set on the checkpoint that carries a fork to another node. It is the record that the children start with.
	Fork *registry.Record `json:"fork,omitempty"`
	machine.Settings
}

// NewRecord returns the record for a new checkpoint of a sandbox.
func NewRecord(of *registry.Sandbox) Record {
	return Record{Version: recordVersion, ID: idPrefix + machine.RandomID(), Sandbox: of.ID, CreatedAt: time.Now().UTC(), Settings: of.Settings}
}

// DecodeRecord reads a record that another node has sent.
func DecodeRecord(document []byte) (record Record, _ error) {
	err := jsonfile.Decode(document, recordVersion, &record)
	return record, err
}
