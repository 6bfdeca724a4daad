// Package lifecycle says which phases a sandbox can be in, which changes of phase are allowed, and when a sandbox's timers fire.
// It knows nothing of VMs or files: package sandbox does the work that each change of phase takes.
package lifecycle

import (
	"fmt"
	"slices"

	"mitos.run/mitos/api"
)

// Phase is the state of a sandbox. A sandbox is in exactly one phase.
type Phase string

const (
	// Running means that the sandbox has a VM, which serves requests.
	Running Phase = "running"
	// Idling means that the idle timeout has passed, and the sandbox is being paused or terminated. Requests wait for the outcome.
	Idling Phase = "idling"
	// Paused means that the sandbox is a snapshot on disk, and waits for a resume.
	Paused Phase = "paused"
	// IdlePaused means that the idle timeout paused the sandbox. The next request to its guest resumes it.
	IdlePaused Phase = "paused for idleness"
	// Lost means that the VM ended without being asked to. The sandbox keeps its disks and checkpoints.
	Lost Phase = "lost"
	// Unadopted means that an earlier daemon's VM may still run, but this daemon cannot take it over. The VM is left alone.
	Unadopted Phase = "unadopted"
	// Ended means that the sandbox has been terminated. No phase follows.
	Ended Phase = "ended"
)

// transitions lists the phases that may follow each phase. A phase follows itself when only the sandbox's settings change,
// and in the rollback of a running sandbox.
var transitions = map[Phase][]Phase{
	Running:    {Running, Idling, Paused, Lost, Ended},
	Idling:     {Idling, Running, IdlePaused, Paused, Lost, Ended},
	Paused:     {Paused, Running, Ended},
	IdlePaused: {IdlePaused, Running, Paused, Ended},
	// A VM can be lost just after a pause has taken its snapshot. The pause then still succeeds.
	Lost:      {Lost, Running, Paused, IdlePaused, Ended},
	Unadopted: {Unadopted, Running, Lost, Ended},
}

// CheckTransition returns an error unless a sandbox may go from one phase to the other.
func CheckTransition(from, to Phase) error {
	if !slices.Contains(transitions[from], to) {
		return fmt.Errorf("a sandbox that is %s cannot become %s", from, to)
	}
	return nil
}

// HasVM reports whether this daemon controls a live VM for the sandbox.
func (p Phase) HasVM() bool { return p == Running || p == Idling }

// IsPaused reports whether the sandbox is a snapshot on disk.
func (p Phase) IsPaused() bool { return p == Paused || p == IdlePaused }

// InAPI returns the phase that users see. An unadopted sandbox is Ready, because its VM has not ended. Its reason says why it is out of reach.
func (p Phase) InAPI() api.Phase {
	switch {
	case p.IsPaused():
		return api.PhasePaused
	case p == Lost:
		return api.PhaseLost
	}
	return api.PhaseReady
}
