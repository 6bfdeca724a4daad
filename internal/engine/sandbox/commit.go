package sandbox

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/checkpoint"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/workspace"
)

const commitTimeout = time.Hour

// Commit implements service.Workspaces.
func (s *Service) Commit(ctx context.Context, id string, request api.CommitRequest) (done api.Commit, err error) {
	if _, err := s.use(ctx, id); err != nil {
		return done, err
	}
	err = s.registry.Operate(ctx, id, func(sb *registry.Sandbox) error {
		outputs, err := s.outputsOf(ctx, sb, request)
		if err = cmp.Or(err, sb.CheckRuns()); err != nil {
			return err
		}
		if done, err = s.commit(ctx, sb, request, outputs); err != nil {
			return commitFailure(err, "The sandbox runs on, and the workspace is as it was. Mend the cause, and commit again.")
		}
		s.push(ctx, sb, &done, outputs)
		return nil
	})
	return done, err
}

// outputsOf checks a commit's request, and returns its outputs laid over the sandbox's own.
func (s *Service) outputsOf(ctx context.Context, sb *registry.Sandbox, request api.CommitRequest) (workspace.Outputs, error) {
	if sb.Workspace.Name == "" {
		return workspace.Outputs{}, api.NewError(api.CodeConflict, "there is nothing to commit to", "the sandbox has no workspace", "Give it a workspace with `mitos ws bind`.")
	}
	if err := workspace.CheckMessage(request.Message); err != nil || request.Outputs == nil {
		return sb.Workspace.Outputs, err
	}
	given, err := s.options.Workspaces.ReadOutputs(request.Outputs, PusherOf(ctx))
	if len(request.Outputs) == 0 {
		return given, err // an empty list turns the sandbox's own outputs off
	}
	return given.Over(sb.Workspace.Outputs), err
}

// commit makes a revision of a running sandbox's files. The caller must be inside registry.Operate.
//
// Its updates take effect even on a full disk. The stored record then lags, which at worst makes a later commit miss the head.
func (s *Service) commit(ctx context.Context, sb *registry.Sandbox, request api.CommitRequest, outputs workspace.Outputs) (_ api.Commit, err error) {
	defer s.options.Telemetry.Measure(ctx, telemetry.Commit)(&err)
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	workspaces := s.options.Workspaces

	// The revision's id is stored first, so that after a crash the sandbox recognises the revision as its own.
	workspaces.RemovePending(sb.Workspace.Pending)
	sb, err = s.registry.Amend(sb.ID, registry.TryToStore, func(r *registry.Record) { r.Workspace.Pending, r.Workspace.Failure = workspace.NewID(), "" })
	if err != nil {
		return api.Commit{}, err
	}
	draft := draftOf(sb)
	draft.Message, draft.RecordDiff = request.Message, outputs.Diff
	draft.Edit = func(files *filetree.Builder) error { return collectEdits(ctx, sb, outputs.Paths, files) }
	if request.Resumable {
		record := checkpoint.NewRecord(sb)
		record.Ephemeral = true
		defer s.useCheckpoints(record.ID)() // which removes the checkpoint if no revision has come to need it
		draft.Pair = func() (workspace.Snapshot, error) {
			_, err := s.takeCheckpoint(ctx, sb, record)
			return workspace.Snapshot{Checkpoint: record.ID, Mark: draft.ID}, err
		}
	}
	workspaces.AddPending(draft)
	defer workspaces.RemovePending(draft.ID)
	done, err := workspaces.Commit(ctx, draft)
	if err != nil {
		return done, err
	}
	// This fails only if the sandbox was terminated meanwhile, and the commit stands all the same.
	_, _ = s.registry.Amend(sb.ID, registry.TryToStore, func(r *registry.Record) {
		r.Workspace.Mark, r.Workspace.Pending = draft.ID, ""
		if !done.Unchanged {
			r.Workspace.Revision = draft.ID
		}
	})
	return done, nil
}

func collectEdits(ctx context.Context, sb *registry.Sandbox, paths []string, files *filetree.Builder) error {
	if len(paths) == 0 {
		paths = []string{"."}
	}
	err := sb.Machine.CollectEdits(ctx, machine.Edits{Since: sb.Workspace.Mark, Mark: sb.Workspace.Pending, Paths: paths}, files)
	if complaint, byGuest := errors.AsType[guest.ToolError](err); byGuest {
		return api.Invalid("files", sb.Secrets.Redact(string(complaint)), "")
	}
	return err
}

// draftOf returns the draft of a sandbox's pending commit.
func draftOf(sb *registry.Sandbox) workspace.Draft {
	name, _, _ := strings.Cut(sb.Name, api.OrgSeparator)
	return workspace.Draft{Workspace: sb.Workspace.Name, ID: sb.Workspace.Pending, Parent: sb.Workspace.Revision, Sandbox: cmp.Or(name, sb.ID)}
}

// push pushes a new revision to git if the outputs ask for that, and adds the outcome to the commit. The commit stands even if the push fails.
func (s *Service) push(ctx context.Context, sb *registry.Sandbox, done *api.Commit, outputs workspace.Outputs) {
	if outputs.Git == nil || done.Revision == nil {
		return
	}
	pushed, err := s.options.Workspaces.Push(ctx, sb.Workspace.Name, done.Revision.ID, draftOf(sb).Sandbox, outputs.Git)
	if err != nil && pushed.Commit == "" && pushed.Error == nil {
		pushed.Error = api.AsError(err)
	}
	done.Revision.Push = &pushed
}

func commitFailure(err error, remedy string) *api.Error {
	cause := api.AsError(err)
	if cause.Code == api.CodeInvalidInput && strings.HasSuffix(cause.Cause, syscall.EIO.Error()) {
		remedy += " " + guest.StoppedDiskRemedy
	}
	return api.NewError(api.CodeCommitFailed, "cannot commit the workspace", cause.Error(), remedy).With("code", cause.Code)
}
