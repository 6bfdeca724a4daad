package engine

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/workspace"
)

const commitTimeout = time.Hour

func (s *sandbox) draft() workspace.Draft {
	name, _, _ := strings.Cut(s.Name, api.OrgSeparator)
	return workspace.Draft{Workspace: s.Workspace.Name, ID: s.Workspace.Pending, Parent: s.Workspace.Revision, Sandbox: cmp.Or(name, s.ID)}
}

// Commit implements service.Service.
func (e *Engine) Commit(ctx context.Context, id string, request api.CommitRequest) (done api.Commit, err error) {
	if _, err := e.use(ctx, id); err != nil {
		return done, err
	}
	err = e.change(ctx, id, func(s *sandbox) error {
		outputs, err := e.outputsOf(ctx, s, request)
		if err = cmp.Or(err, s.checkRuns()); err != nil {
			return err
		}
		if done, err = e.commit(ctx, s, request, outputs); err != nil {
			return commitFailure(err, "The sandbox runs on, and the workspace is as it was. Mend the cause, and commit again.")
		}
		e.push(ctx, s, &done, outputs)
		return nil
	})
	return done, err
}

func (e *Engine) outputsOf(ctx context.Context, s *sandbox, request api.CommitRequest) (workspace.Outputs, error) {
	if s.Workspace.Name == "" {
		return workspace.Outputs{}, api.NewError(api.CodeConflict, "there is nothing to commit to", "the sandbox has no workspace", "Give it one with `mitos ws bind`.")
	} else if err := workspace.CheckMessage(request.Message); err != nil || request.Outputs == nil {
		return s.Workspace.Outputs, err
	}
	given, err := e.workspaces.ReadOutputs(request.Outputs, pusherOf(ctx))
	if len(request.Outputs) == 0 {
		return given, err
	}
	return given.Over(s.Workspace.Outputs), err
}

func commitFailure(err error, remedy string) *api.Error {
	cause := api.AsError(err)
	if cause.Code == api.CodeInvalidInput && strings.HasSuffix(cause.Cause, syscall.EIO.Error()) {
		remedy += " " + guest.StoppedDiskRemedy
	}
	return api.NewError(api.CodeCommitFailed, "cannot commit the workspace", cause.Error(), remedy).With("code", cause.Code)
}

// commit is a step of a change, on a sandbox that runs.
func (e *Engine) commit(ctx context.Context, s *sandbox, request api.CommitRequest, outputs workspace.Outputs) (_ api.Commit, err error) {
	defer e.Telemetry.Measure(ctx, telemetry.Commit)(&err)
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	// The id is noted first, so that after a crash the sandbox knows the revision for its own.
	e.workspaces.Abandon(s.Workspace.Pending)
	begun := *s
	begun.Workspace.Pending, begun.Workspace.Failure = workspace.NewID(), ""
	if err := e.relist(s, &begun); err != nil {
		return api.Commit{}, err
	}
	s = &begun
	draft, paths := s.draft(), outputs.Paths
	if len(paths) == 0 {
		paths = []string{"."}
	}
	draft.Message, draft.RecordDiff = request.Message, outputs.Diff
	draft.Edit = func(files *filetree.Builder) error {
		err := s.vm.Edits(ctx, protocol.Edits{Folder: api.WorkspaceDir, Since: s.Workspace.Mark, Mark: draft.ID, Paths: paths}, editor(files, paths))
		if complaint, byGuest := errors.AsType[guest.ToolError](err); byGuest {
			return api.Invalid("files", s.Secrets.Redact(string(complaint)), "")
		}
		return err
	}
	paired := workspace.Snapshot{Mark: draft.ID}
	if request.Resumable {
		draft.Pair = func() (_ workspace.Snapshot, err error) {
			paired.Checkpoint, _, err = e.checkpoint(ctx, s, checkpoint{Ephemeral: true})
			return paired, err
		}
	}
	e.workspaces.Expect(draft)
	defer e.workspaces.Abandon(draft.ID)
	done, err := e.workspaces.Commit(ctx, draft)
	if err != nil {
		e.dropEphemeral([]string{paired.Checkpoint})
		return done, err
	}
	next := *s
	if next.Workspace.Mark, next.Workspace.Pending = draft.ID, ""; !done.Unchanged {
		next.Workspace.Revision = draft.ID
	}
	_ = e.relist(s, &next) // if it was terminated meanwhile, the commit still stands
	return done, nil
}

// relist is replace that takes effect even on a full disk. The stored record then lags, which at worst makes a commit miss the head.
func (e *Engine) relist(s, next *sandbox) error {
	return e.replace(s, next, func() error {
		if err := next.remember(); err != nil {
			e.Log.Warn("cannot store a sandbox's record", "sandbox", s.ID, "error", err)
		}
		return nil
	})
}

// editor applies what a guest sends. Outside the paths, that can be only the folders above them.
func editor(files *filetree.Builder, paths []string) func(*tar.Header, io.Reader) error {
	return func(header *tar.Header, content io.Reader) error {
		name, err := filetree.CleanPath(header.Name)
		within := slices.ContainsFunc(paths, func(wanted string) bool { return filetree.Within(name, wanted) })
		above := header.Typeflag == tar.TypeDir && slices.ContainsFunc(paths, func(wanted string) bool { return filetree.Within(wanted, name) })
		switch {
		case err != nil:
			return err
		case !within && !above:
			return fmt.Errorf("the guest sent %.200q, which was not asked for", name)
		case content == nil:
			return files.Remove(name)
		}
		return files.Add(header, content)
	}
}

// push adds its outcome to the commit, which stands whatever that is.
func (e *Engine) push(ctx context.Context, s *sandbox, done *api.Commit, outputs workspace.Outputs) {
	if outputs.Git == nil || done.Revision == nil {
		return
	}
	pushed, err := e.workspaces.Push(ctx, s.Workspace.Name, done.Revision.ID, s.draft().Sandbox, outputs.Git)
	if err != nil && pushed.Commit == "" && pushed.Error == nil {
		pushed.Error = api.AsError(err)
	}
	done.Revision.Push = &pushed
}
