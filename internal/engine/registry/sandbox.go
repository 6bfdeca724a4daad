package registry

import (
	"cmp"
	"fmt"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/vm/snapshot"
)

// Sandbox is one sandbox at one moment. A Sandbox that the registry has returned never changes: an update lists a new value in its place.
type Sandbox struct {
	Record
	Phase lifecycle.Phase
	// Dir is the folder that holds the record.
	Dir string
	// Machine is set while the sandbox has a VM. A sandbox that was lost under this daemon keeps its stopped Machine, for the console and the denials.
	Machine machine.Machine
	// Snapshot is set while the sandbox is paused.
	Snapshot *snapshot.Snapshot
	// AdoptionFailure is set while the sandbox is unadopted.
	AdoptionFailure error
	Timers          *lifecycle.Timers
}

// RunOn moves the sandbox to a VM.
func (s *Sandbox) RunOn(m machine.Machine) {
	s.Phase, s.Dir, s.Machine, s.Snapshot, s.AdoptionFailure = lifecycle.Running, m.Dir(), m, nil, nil
	s.Platform, s.Guest, s.Loss = m.Platform(), m.Software(), Loss{}
}

// PauseIn moves the sandbox to a stored snapshot, in one of the paused phases.
func (s *Sandbox) PauseIn(stored *snapshot.Snapshot, phase lifecycle.Phase) {
	s.Phase, s.Dir, s.Machine, s.Snapshot, s.Loss = phase, stored.Dir, nil, stored, Loss{}
}

// Lose records that the sandbox's VM has ended. If that VM ran only for a last commit, the earlier loss stays on record.
func (s *Sandbox) Lose(cause string) {
	s.Phase, s.AdoptionFailure = lifecycle.Lost, nil
	if !s.WasLost() {
		s.Loss = Loss{At: time.Now().UTC(), Cause: cause}
	}
}

// CheckRuns returns the reason why the sandbox's guest cannot be used, or nil if it can.
func (s *Sandbox) CheckRuns() error {
	switch {
	case s.Phase.IsPaused():
		return PausedError(s.ID)
	case s.Phase == lifecycle.Lost:
		return api.NewError(api.CodeSandboxLost, "the sandbox's VM has ended", s.Loss.Cause,
			fmt.Sprintf("Its files are kept. Boot it with `mitos sandbox resume --discard-memory %s`, or roll it back. `mitos sandbox logs` shows its console.", s.ID))
	case s.Phase == lifecycle.Unadopted:
		return api.NewError(api.CodeUnreachable, "this daemon cannot take over the sandbox's VM, and has left the VM alone", api.AsError(s.AdoptionFailure).Cause,
			fmt.Sprintf("Mend the cause; the daemon keeps trying. Or end the VM and boot its disks, with `mitos sandbox resume --discard-memory %s`.", s.ID))
	}
	return cmp.Or(s.Secrets.Err(), s.Machine.StallError())
}

// PausedError is the error for a request to the guest of a paused sandbox.
func PausedError(id string) error {
	return api.NewError(api.CodeSandboxPaused, "the sandbox does not run", "it is paused", fmt.Sprintf("Resume it with `mitos sandbox resume %s`.", id))
}

// Describe returns the sandbox as users see it.
func (s *Sandbox) Describe() api.Sandbox {
	return api.Sandbox{
		ID: s.ID, Name: s.Name, Phase: s.Phase.InAPI(), Reason: s.reason(), Isolation: s.Platform.Isolation(),
		Image: s.Image, Template: s.Template, Pool: s.Pool, Parent: s.Parent,
		CPU: s.Shape.CPUs, Memory: api.Mebibytes(s.Shape.MemoryMiB), Disk: api.Mebibytes(s.Shape.DiskMiB), Volumes: s.Defaults.Volumes,
		CreatedAt: s.CreatedAt, ExpiresAt: s.ExpiresAt, PauseOnExpiry: s.PauseOnExpiry, Idleness: s.Idleness,
		Metadata: s.Metadata, Secrets: s.Secrets.Names(), Org: s.Org, Key: s.Key,
		Workspace: s.Workspace.Name, Revision: s.Workspace.Revision, Notice: s.Workspace.Notice,
	}
}

// reason says what is wrong with the sandbox, if anything is.
func (s *Sandbox) reason() string {
	switch {
	case s.Phase == lifecycle.Lost && s.Workspace.Failure != "":
		return s.Workspace.Failure + "; " + s.Loss.Cause
	case s.Phase == lifecycle.Lost:
		return s.Loss.Cause
	case s.Phase == lifecycle.Unadopted:
		return s.CheckRuns().Error()
	case s.Phase.HasVM():
		if stall := s.Machine.StallError(); stall != nil {
			return stall.Error()
		}
	}
	return s.Workspace.Failure
}
