package engine

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

const (
	recordFile    = "sandbox.json"
	recordVersion = 1
)

// record is a sandbox's entry in the journal, kept in the folder of its VM, or of its snapshot while it is paused.
// It is written once the sandbox is whole and removed before it is torn down, so a folder without one is always a leftover.
type record struct {
	Version int    `json:"version"`
	ID      string `json:"id"`
	// Generation rises whenever the sandbox moves to another folder. If a crash leaves two, the higher counts.
	Generation int `json:"generation,omitempty"`

	Name   string `json:"name,omitempty"`
	Parent string `json:"parent,omitempty"`
	Pool   string `json:"pool,omitempty"`
	// Key is the API key whose Quota it counts towards.
	Key           string       `json:"key,omitempty"`
	Quota         api.Quota    `json:"quota,omitzero"`
	TokenHash     []byte       `json:"token_sha256"`
	Receipt       *receipt     `json:"receipt,omitempty"`
	CreatedAt     time.Time    `json:"created_at"`
	ExpiresAt     time.Time    `json:"expires_at,omitzero"`
	PauseOnExpiry bool         `json:"pause_on_expiry,omitempty"`
	Metadata      api.Metadata `json:"metadata,omitempty"`
	api.Idleness
	// Dozed says that idleness paused it.
	Dozed bool `json:"dozed,omitempty"`
	// Checkpoints are those that it can roll back to, oldest first.
	Checkpoints []string `json:"checkpoints,omitempty"`
	Workspace   binding  `json:"workspace,omitzero"`
	heritage

	Platform vmm.Platform   `json:"platform"`
	Guest    snapshot.Guest `json:"guest"`
}

// heritage is what a sandbox needs besides its snapshot, and passes on with a checkpoint.
type heritage struct {
	Image    string            `json:"image"`
	Template string            `json:"template"`
	Defaults template.Defaults `json:"defaults"`
	Env      map[string]string `json:"env,omitempty"`
	Secrets  secret.Set        `json:"secrets,omitzero"`
	Allow    []string          `json:"allow,omitempty"`
	Org      string            `json:"org,omitempty"`
	Shape    vmm.Shape         `json:"shape"`
	// Berth is the namespace of the pod that its VM runs in, if it runs in one.
	Berth string `json:"berth,omitempty"`
	// Isolation is the least that was demanded.
	Isolation api.Isolation `json:"least_isolation,omitempty"`
}

// variables returns all that the sandbox adds to its image's environment.
func (h heritage) variables() map[string]string {
	variables := h.Secrets.Trust()
	maps.Copy(variables, h.Env)
	maps.Copy(variables, h.Secrets.Variables())
	return variables
}

// adoptRecord gives a new VM a record.
func (s *sandbox) adoptRecord(r record) {
	s.record = r
	s.Version, s.Platform, s.Guest = recordVersion, s.vm.Platform, s.vm.Guest
}

func (s *sandbox) remember() error {
	if s.paused() {
		return jsonfile.WriteDurably(filepath.Join(s.dir(), recordFile), s.record)
	}
	return jsonfile.Write(filepath.Join(s.dir(), recordFile), s.record)
}

func (s *sandbox) forget() error {
	if err := os.Remove(filepath.Join(s.dir(), recordFile)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
