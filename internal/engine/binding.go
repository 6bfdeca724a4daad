package engine

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/util/pipe"
	"mitos.run/mitos/internal/workspace"
)

// binding ties a sandbox to a workspace.
type binding struct {
	Name string `json:"name"`
	// Revision is what its next commit builds on, and Mark what the guest calls that.
	Revision string            `json:"revision,omitempty"`
	Mark     string            `json:"mark,omitempty"`
	Outputs  workspace.Outputs `json:"outputs,omitzero"`
	Notice   string            `json:"notice,omitempty"`
	// Pending is the id of a commit that has begun, and also the mark that it gives the guest.
	Pending string `json:"pending,omitempty"`
	// Failure says why the last commit failed, for which the sandbox is kept.
	Failure string `json:"failure,omitempty"`
	// Doomed says that it was to end with a command, whose caller no later daemon has.
	Doomed bool `json:"doomed,omitempty"`
}

func (b binding) forFork() binding {
	return binding{Name: b.Name, Revision: b.Revision, Mark: b.Mark, Outputs: b.Outputs.ForFork()}
}

// newBinding also returns the head's snapshot, if it has one.
func (e *Engine) newBinding(ctx context.Context, request api.BindRequest) (b binding, paired workspace.Snapshot, err error) {
	b.Name = request.Workspace
	if b.Outputs, err = e.workspaces.ReadOutputs(request.Outputs, pusherOf(ctx)); err == nil {
		b.Revision, paired, err = e.workspaces.Start(b.Name)
	}
	return b, paired, err
}

// createBound carries on from the head's snapshot where it can, and otherwise gives a new guest the head's files.
func (e *Engine) createBound(ctx context.Context, request api.CreateRequest, seed record, room *reservation) (made []api.Sandbox, err error) {
	room.use(request.Workspace)
	var paired workspace.Snapshot
	if seed.Workspace, paired, err = e.newBinding(ctx, api.BindRequest{Workspace: request.Workspace, Outputs: request.Outputs}); err != nil {
		return nil, err
	} else if request.Snapshot != "" {
		return e.createFromCheckpoint(ctx, request, seed, room)
	} else if paired.Checkpoint == "" {
		return e.createFromTemplate(ctx, request, seed, room)
	}
	c, err := e.readCheckpoint(paired.Checkpoint)
	if err == nil && request.Image+request.Template+request.Pool+request.LanguagePack == "" {
		// It gets the tools that the files were made with.
		if _, gone := e.templates.Get(c.Template); gone == nil && c.Template != template.DefaultName(c.Image) {
			request.Template = c.Template
		} else if c.Template == template.DefaultName(c.Image) {
			request.Image = c.Image
		}
	} else if err == nil && !e.asksFor(request, c) {
		err = fmt.Errorf("it is of %s, and something else was asked for", c.Image)
	}
	if err == nil && request.Resources != (api.Resources{}) {
		err = errors.New("a size was asked for")
	}
	if request.DiscardMemory {
		return e.createFromTemplate(ctx, request, seed, room)
	} else if err == nil {
		resumed, again := seed, request
		resumed.Workspace.Mark, again.Snapshot = paired.Mark, c.ID
		made, err = e.createFromCheckpoint(ctx, again, resumed, room)
		switch failure := api.AsError(cmp.Or(err, io.EOF)); failure.Code {
		case api.CodeSecretInheritanceDenied:
			failure.Remediation += " For the workspace's files alone, set discard_memory (--discard-memory)."
			return nil, failure
		case api.CodeNoCapacity, api.CodeQuotaExceeded, api.CodeInvalidInput:
			return nil, err
		}
		if err == nil || ctx.Err() != nil {
			return made, err
		}
		room.expect(secret.Set{})
	}
	seed.Workspace.Notice = "It has the head's files, and none of its processes. The snapshot was not resumed: " + api.AsError(err).Cause
	return e.createFromTemplate(ctx, request, seed, room)
}

func (e *Engine) asksFor(request api.CreateRequest, c checkpoint) bool {
	source, err := e.sourceOf(request)
	return err == nil && cmp.Or(source.Template, template.DefaultName(cmp.Or(source.Image, pack.Default))) == c.Template
}

// hydrate gives a guest the files of the record's revision, and returns the mark of that. With no revision, it keeps what is there.
func (e *Engine) hydrate(ctx context.Context, client *guest.Client, r record) (mark string, err error) {
	ctx, end := span.Begin(ctx, "workspace")
	defer end(&err)
	for _, volume := range r.Defaults.Volumes {
		if filetree.Within(volume.MountPath, api.WorkspaceDir) {
			return "", api.Invalid("workspace", fmt.Sprintf("the volume %q is mounted in %s", volume.Name, api.WorkspaceDir), "Mount it elsewhere.")
		}
	}
	if mark, err = rand.Text(), client.Mkdir(ctx, api.WorkspaceDir, r.Defaults.User); err != nil || r.Workspace.Revision == "" {
		return mark, err
	}
	err = pipe.Run(func(w io.Writer) error { return e.workspaces.Export(ctx, r.Workspace.Name, r.Workspace.Revision, w) }, func(files io.Reader) error {
		return client.Unpack(ctx, protocol.Unpack{Path: api.WorkspaceDir + "/", Owner: r.Defaults.User, Replace: true}, files)
	})
	if err == nil {
		err = client.Edits(ctx, protocol.Edits{Folder: api.WorkspaceDir, Mark: mark, Paths: []string{"."}, Discard: true}, nil)
	}
	if complaint, byGuest := errors.AsType[guest.ToolError](err); byGuest {
		return "", api.Invalid("workspace", "its files cannot be written: "+string(complaint), "If they do not fit, ask for a larger disk.")
	}
	return mark, err
}

// Bind implements service.Service.
func (e *Engine) Bind(ctx context.Context, id string, request api.BindRequest) (api.Sandbox, error) {
	if _, err := e.use(ctx, id); err != nil {
		return api.Sandbox{}, err
	}
	room, err := e.reserve(ctx, 0, "")
	if err != nil {
		return api.Sandbox{}, err
	}
	defer room.release()
	room.use(request.Workspace)
	return e.changed(ctx, id, func(s *sandbox) (err error) {
		if s.Workspace.Name != "" {
			return api.NewError(api.CodeConflict, "cannot bind a second workspace", "a sandbox has one for life", "Create another sandbox.")
		}
		bound := s.record
		if bound.Workspace, _, err = e.newBinding(ctx, request); err != nil {
			return err
		} else if err := s.checkRuns(); err != nil {
			return err
		}
		if bound.Workspace.Revision != "" {
			if err := s.checkHoldsNoFiles(ctx); err != nil {
				return err
			}
		}
		if bound.Workspace.Mark, err = e.hydrate(ctx, s.vm.Client, bound); err != nil {
			return err
		}
		return e.amend(s, func(r *record) { r.Workspace = bound.Workspace })
	})
}

func (s *sandbox) checkHoldsNoFiles(ctx context.Context) error {
	entries, err := s.vm.ReadDir(ctx, api.WorkspaceDir)
	if len(entries) > 0 {
		return api.NewError(api.CodeConflict, "cannot bind the workspace", "both it and the sandbox's "+api.WorkspaceDir+" have files",
			"Move the sandbox's away, or bind a new workspace, whose first commit then holds them.")
	} else if api.HasCode(err, api.CodeNotFound) {
		return nil
	}
	return err
}

// recoverBinding makes up for a crash in the middle of a commit.
func (e *Engine) recoverBinding(s *sandbox) {
	b := &s.Workspace
	if b.Doomed {
		s.ExpiresAt, s.PauseOnExpiry = time.Now(), false
	}
	switch {
	case b.Pending == "":
	case e.workspaces.Has(b.Name, b.Pending):
		b.Revision, b.Mark, b.Pending, b.Failure = b.Pending, b.Pending, "", ""
	case b.Failure != "":
		e.workspaces.Expect(s.draft())
	}
}
