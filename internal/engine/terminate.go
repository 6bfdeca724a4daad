package engine

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/workspace"
)

// commitRetry is how long a sandbox that has expired waits after its last commit has failed.
const commitRetry = 5 * time.Minute

// Terminate implements service.Service.
func (e *Engine) Terminate(ctx context.Context, id string, request api.TerminateRequest) (api.Commit, error) {
	return e.finish(ctx, id, request, "it was terminated")
}

func (e *Engine) finish(ctx context.Context, id string, request api.TerminateRequest, why string) (done api.Commit, _ error) {
	// A caller that hangs up still wants it ended.
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(e.keeper.life, cancel)()
	s, err := e.find(id)
	shaped := request.Message != "" || request.Outputs != nil || request.Resumable
	switch {
	case err != nil:
		return done, err
	case request.Force && shaped:
		return done, api.Invalid("request", "force commits nothing", "Leave out message, outputs and resumable.")
	case request.Force || s.Workspace.Name == "" && !shaped:
		return done, e.terminate(s.ID, why)
	}
	err = e.change(ctx, s.ID, func(s *sandbox) (err error) {
		done, err = e.commitAndEnd(ctx, s, request.CommitRequest, why)
		return err
	})
	return done, err
}

// commitAndEnd is a step of a change. If the commit fails, the sandbox is kept.
func (e *Engine) commitAndEnd(ctx context.Context, s *sandbox, request api.CommitRequest, why string) (done api.Commit, _ error) {
	outputs, err := e.outputsOf(ctx, s, request)
	switch {
	case err != nil:
		return done, err
	case s.lost():
		return api.Commit{Unchanged: true, Notice: service.LostUncommitted}, e.terminate(s.ID, why)
	case s.paused():
		if err = e.resume(ctx, s, api.ResumeRequest{}); api.HasCode(err, api.CodeIncompatibleSnapshot) {
			err = e.resume(ctx, s, api.ResumeRequest{DiscardMemory: true})
		}
	}
	if now, gone := e.find(s.ID); err == nil && gone == nil {
		if err = now.vm.Stall(); err == nil {
			done, err = e.commit(ctx, now, request, outputs)
		}
	}
	if err != nil {
		return done, e.keepForRetry(ctx, s.ID, err)
	}
	err = e.terminate(s.ID, why)
	e.push(ctx, s, &done, outputs)
	return done, err
}

// keepForRetry stops a sandbox whose last commit has failed. Where the disk is too full even for that, it runs on.
func (e *Engine) keepForRetry(ctx context.Context, id string, cause error) error {
	s, err := e.find(id)
	switch {
	case err != nil:
		return err
	case s.lost():
		return commitFailure(s.vm.Loss(), service.LostUncommitted+" Roll it back, or terminate it again.").With("sandbox", id)
	case ctx.Err() != nil:
		return commitFailure(cause, "The daemon is stopping, and the sandbox is kept. Terminate it again once that is back.").With("sandbox", id)
	}
	next := *s
	next.Workspace.Pending, next.Workspace.Failure = cmp.Or(s.Workspace.Pending, workspace.NewID()), "its last commit failed: "+api.AsError(cause).Error()
	if next.Workspace.Doomed = false; !s.ExpiresAt.IsZero() && time.Until(s.ExpiresAt) < commitRetry {
		next.ExpiresAt = time.Now().Add(commitRetry).UTC()
	}
	if err := e.relist(s, &next); err != nil {
		return err
	}
	e.workspaces.Expect(next.draft())
	state := "is paused"
	if !next.paused() && e.pause(ctx, &next) != nil {
		state = "could not be paused, and runs on"
	}
	return commitFailure(cause, fmt.Sprintf("Nothing is lost: the sandbox %s. Mend the cause and terminate it again, or discard its work with --force.", state)).With("sandbox", id)
}

// doom sees to it that a sandbox ends even if the daemon dies first.
func (e *Engine) doom(ctx context.Context, s *sandbox) error {
	if s.Workspace.Name == "" {
		return s.forget() // the next daemon finds a leftover
	}
	return e.change(ctx, s.ID, func(s *sandbox) error { return e.amend(s, func(r *record) { r.Workspace.Doomed = true }) })
}
