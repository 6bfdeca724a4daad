package engine

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/interpreter"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
)

// sandbox never changes once it is listed. A pause, a rollback or a new expiry lists another in its place, with the same life.
type sandbox struct {
	record
	*life

	// It has either a VM, with the interpreters in that, or while it is paused a stored snapshot.
	vm           *vm.VM
	interpreters *interpreter.Set
	stored       *snapshot.Snapshot

	// family is the scope that holds its folder.
	family *scope.Scope
	// origin tells the snapshot that a spare came from, and warmedBy the trace of its start.
	origin   time.Time
	warmedBy span.Ref
}

func (e *Engine) onVM(machine *vm.VM) *sandbox {
	return &sandbox{vm: machine, interpreters: interpreter.New(machine.Client), family: e.Scopes.Of(machine.Dir)}
}

func (s *sandbox) dir() string {
	if s.paused() {
		return s.stored.Dir
	}
	return s.vm.Dir
}

func (s *sandbox) paused() bool { return s.stored != nil }

func (s *sandbox) runs() bool { return !s.paused() && !s.lost() }

func (s *sandbox) lost() bool {
	if s.paused() {
		return false
	}
	select {
	case <-s.vm.Machine.Exited():
		return true
	default:
		return false
	}
}

func (s *sandbox) phase() api.Phase {
	switch {
	case s.paused():
		return api.PhasePaused
	case s.lost():
		return api.PhaseLost
	}
	return api.PhaseReady
}

// checkRuns says why a sandbox's guest cannot be used, if it cannot.
func (s *sandbox) checkRuns() error {
	switch {
	case s.paused():
		return pausedError(s.ID)
	case s.lost():
		return s.vm.Loss()
	}
	return cmp.Or(s.Secrets.Err(), s.vm.Stall())
}

func pausedError(id string) error {
	return api.NewError(api.CodeSandboxPaused, "the sandbox does not run", "it is paused", fmt.Sprintf("Resume it, as with `mitos sandbox resume %s`.", id))
}

func (s *sandbox) describe() api.Sandbox {
	described := api.Sandbox{
		ID: s.ID, Name: s.Name, Phase: s.phase(), Isolation: s.Platform.Isolation(),
		Image: s.Image, Template: s.Template, Pool: s.Pool, Parent: s.Parent,
		CPU: s.Shape.CPUs, Memory: api.Mebibytes(s.Shape.MemoryMiB), Disk: api.Mebibytes(s.Shape.DiskMiB), Volumes: s.Defaults.Volumes,
		CreatedAt: s.CreatedAt, ExpiresAt: s.ExpiresAt, PauseOnExpiry: s.PauseOnExpiry, Idleness: s.Idleness,
		Metadata: s.Metadata, Secrets: s.Secrets.Names(), Org: s.Org, Key: s.Key,
	}
	described.Workspace, described.Revision, described.Notice, described.Reason = s.Workspace.Name, s.Workspace.Revision, s.Workspace.Notice, s.Workspace.Failure
	if described.Phase == api.PhaseLost {
		described.Reason = s.vm.Loss().Cause
	} else if described.Phase == api.PhaseReady && s.vm.Stall() != nil {
		described.Reason = s.vm.Stall().Error()
	}
	return described
}

// destroy removes all that the sandbox holds, its record first. Calls that are under way fail with cause.
func (s *sandbox) destroy(cause error) error {
	if s.paused() {
		return errors.Join(s.forget(), os.RemoveAll(s.dir()), s.family.Settle())
	}
	err := errors.Join(s.forget(), s.vm.Destroy(cause), s.family.Settle())
	if s.Secrets.InGuest() {
		// The caller may rely on the secrets being gone from the host's disk.
		err = errors.Join(err, s.family.CollectDisks())
	}
	return err
}
