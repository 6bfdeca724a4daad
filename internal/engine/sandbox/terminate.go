package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/workspace"
)

const (
	// commitRetry is the least time that a sandbox with a TTL is kept after its last commit has failed.
	commitRetry = 5 * time.Minute
	// endReasonLife is how long the reason for a sandbox's end is remembered.
	endReasonLife = 10 * time.Minute
)

// endOptions is a decision to end a sandbox.
type endOptions struct {
	api.TerminateRequest
	// reason completes the sentence "The sandbox is gone, because ...".
	reason string
	// stillApplies, if it is set, is asked again at the last moment. An ending that no longer applies does nothing.
	stillApplies func(*registry.Sandbox) bool
}

func (e endOptions) appliesTo(sb *registry.Sandbox) bool {
	return e.stillApplies == nil || e.stillApplies(sb)
}

func (e endOptions) hasCommitOptions() bool {
	return e.Message != "" || e.Outputs != nil || e.Resumable
}

// Terminate implements service.Sandboxes.
func (s *Service) Terminate(ctx context.Context, id string, request api.TerminateRequest) (api.Commit, error) {
	return s.end(ctx, id, endOptions{TerminateRequest: request, reason: "it was terminated"})
}

// Fate says why a sandbox was ended, if it was ended recently and was not lost.
func (s *Service) Fate(_ context.Context, id string) (reason string, _ error) {
	if known, found := s.endReasons.Load(id); found {
		reason = known.(string)
	}
	return reason, nil
}

// end commits a sandbox's workspace, if it has one, and removes the sandbox. With nothing to commit or to stop, it does not wait for an operation under way.
func (s *Service) end(ctx context.Context, id string, how endOptions) (done api.Commit, _ error) {
	// A caller that hangs up still wants the sandbox ended.
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(s.tasks.Context(), cancel)()
	sb, err := s.registry.Find(id)
	if err != nil {
		return done, err
	} else if how.Force && how.hasCommitOptions() {
		return done, api.Invalid("request", "force commits nothing", "Leave out message, outputs and resumable.")
	}
	removed, err := s.removeIf(sb.ID, how.reason, func(sb *registry.Sandbox) bool {
		return how.appliesTo(sb) && (how.Force || sb.Workspace.Name == "" && !how.hasCommitOptions() && !wantsStopSignal(sb))
	})
	if removed || err != nil {
		return done, err
	}
	err = s.registry.Operate(ctx, sb.ID, func(sb *registry.Sandbox) (err error) {
		if how.appliesTo(sb) {
			done, err = s.commitAndRemove(ctx, sb, how)
		}
		return err
	})
	return done, err
}

// commitAndRemove makes a sandbox's last commit, and removes the sandbox. If the commit fails, it keeps the sandbox. The caller must be inside registry.Operate.
func (s *Service) commitAndRemove(ctx context.Context, sb *registry.Sandbox, how endOptions) (done api.Commit, err error) {
	always := func(*registry.Sandbox) bool { return true }
	if sb.Workspace.Name == "" && !how.hasCommitOptions() {
		stopStartCommand(ctx, sb)
		_, err := s.removeIf(sb.ID, how.reason, always)
		return done, err
	}
	outputs, err := s.outputsOf(ctx, sb, how.CommitRequest)
	if err != nil {
		return done, err
	}
	running, err := s.runForLastCommit(ctx, sb)
	if err == nil {
		stopStartCommand(ctx, running)
		done, err = s.commit(ctx, running, how.CommitRequest, outputs)
	}
	if err != nil {
		return done, s.keepForRetry(ctx, sb.ID, err)
	}
	if sb.Phase == lifecycle.Lost {
		done.Notice = strings.TrimSpace(service.CommittedFromDisk + " " + done.Notice)
	}
	_, err = s.removeIf(sb.ID, how.reason, always)
	s.push(ctx, sb, &done, outputs)
	return done, err
}

// wantsStopSignal reports whether a sandbox runs, and its template has a STOPSIGNAL.
func wantsStopSignal(sb *registry.Sandbox) bool {
	return sb.Phase.HasVM() && sb.Defaults.StopSignal != 0
}

// stopStartCommand lets the start command of a sandbox that is about to end finish its work, if the template asks for that.
func stopStartCommand(ctx context.Context, sb *registry.Sandbox) {
	if wantsStopSignal(sb) {
		sb.Machine.StopStartCommand(ctx, sb.Defaults)
	}
}

// runForLastCommit gives a sandbox a VM if it has none, because only a guest can read the sandbox's files.
func (s *Service) runForLastCommit(ctx context.Context, sb *registry.Sandbox) (*registry.Sandbox, error) {
	boot := resumeOptions{ResumeRequest: api.ResumeRequest{DiscardMemory: true}, forLastCommit: true}
	switch {
	case sb.Phase == lifecycle.Unadopted:
		return nil, sb.CheckRuns()
	case sb.Phase == lifecycle.Lost:
		return s.resume(ctx, sb, boot)
	case sb.Phase.IsPaused():
		resumed, err := s.resume(ctx, sb, resumeOptions{forLastCommit: true})
		if api.HasCode(err, api.CodeIncompatibleSnapshot) {
			return s.resume(ctx, sb, boot)
		}
		return resumed, err
	}
	return sb, sb.Machine.StallError()
}

// keepForRetry keeps a sandbox whose last commit has failed. It returns the error for the caller.
func (s *Service) keepForRetry(ctx context.Context, id string, cause error) error {
	if ctx.Err() != nil {
		return commitFailure(cause, "The daemon is stopping, and the sandbox is kept. Terminate it again once the daemon is back.").With("sandbox", id)
	}
	if _, err := s.registry.Find(id); err != nil { // which also notices a VM that has just been lost
		return err
	}
	sb, err := s.registry.Amend(id, registry.TryToStore, func(r *registry.Record) {
		r.Workspace.Pending = cmp.Or(r.Workspace.Pending, workspace.NewID())
		r.Workspace.Failure = "its last commit failed: " + api.AsError(cause).Error()
		r.EndsAtRestart = false
		if !r.ExpiresAt.IsZero() && time.Until(r.ExpiresAt) < commitRetry {
			r.ExpiresAt = time.Now().Add(commitRetry).UTC()
		}
	})
	if err != nil {
		return err
	}
	s.options.Workspaces.AddPending(draftOf(sb))
	remedy := fmt.Sprintf("Nothing is lost: the sandbox %s. Mend the cause and terminate it again, or discard its work with --force.", s.setAside(ctx, sb))
	return commitFailure(cause, remedy).With("sandbox", id)
}

// setAside frees the VM of a sandbox that is kept only for its last commit. It returns the end of a sentence that says in what state the sandbox is left.
func (s *Service) setAside(ctx context.Context, sb *registry.Sandbox) string {
	switch {
	case sb.WasLost():
		s.logStopFailure(sb.ID, s.stopVM(sb))
		return "keeps its disks"
	case sb.Phase == lifecycle.Unadopted:
		return "keeps its disks"
	case sb.Phase.HasVM():
		if _, err := s.pause(ctx, sb, pauseOptions{phase: lifecycle.Paused}); err != nil {
			return "could not be paused, and runs on"
		}
	}
	return "is paused"
}

// removeIf removes a sandbox and its files if it meets a condition, and commits nothing. No update comes between the check and the removal.
func (s *Service) removeIf(id, reason string, condition func(*registry.Sandbox) bool) (removed bool, _ error) {
	sb, err := s.registry.RemoveIf(id, func(sb *registry.Sandbox) bool {
		met := condition(sb)
		// The reason is there before the sandbox is gone, for a controller that asks as soon as it misses the sandbox.
		if met && !sb.WasLost() {
			s.endReasons.Store(id, reason)
			s.tasks.After(endReasonLife, func(context.Context) { s.endReasons.Delete(id) })
		}
		return met
	})
	if sb == nil {
		return false, err
	}
	s.log.Info("sandbox ended", "sandbox", id, "why", reason)
	err = s.discardFolder(sb, service.SandboxGone(id, reason))
	s.options.Workspaces.RemovePending(sb.Workspace.Pending)
	s.DropUnneededCheckpoints(sb.Checkpoints...)
	return true, err
}

// discardFolder removes a folder that a sandbox has left, with its VM if it has one. Calls that are under way in the VM fail with cause.
// The record goes first, so that a crash leaves a folder which the next daemon knows for a leftover.
func (s *Service) discardFolder(old *registry.Sandbox, cause error) error {
	family := s.options.Scopes.Of(old.Dir)
	err := s.options.Records.Remove(old.Dir)
	switch {
	case old.Machine != nil:
		err = errors.Join(err, old.Machine.Destroy(cause))
	case old.Snapshot != nil:
		return errors.Join(err, os.RemoveAll(old.Dir), family.Tidy())
	default:
		err = errors.Join(err, s.options.Host.Reclaim(old.Dir))
	}
	if old.Secrets.InGuest() {
		// The caller may rely on the secrets being gone from the host's disk.
		err = errors.Join(err, family.CollectDisks())
	}
	return err
}
