package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/checkpoint"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/workspace"
)

// createWithWorkspace creates a sandbox that is bound to a workspace. If the workspace's head is paired with a snapshot, it resumes that
// snapshot where it can. Otherwise it gives the head's files to a new guest.
func (s *Service) createWithWorkspace(ctx context.Context, c creation) (_ api.Sandbox, err error) {
	defer s.workspacesInUse.Use(c.request.Workspace)()
	var paired workspace.Snapshot
	c.record.Workspace, paired, err = s.newBinding(ctx, api.BindRequest{Workspace: c.request.Workspace, Outputs: c.request.Outputs})
	switch {
	case err != nil:
		return api.Sandbox{}, err
	case c.request.Snapshot != "":
		return s.createFromCheckpoint(ctx, c)
	case paired.Checkpoint == "":
		return s.createFromTemplate(ctx, c)
	}

	head, whyNot := s.options.Checkpoints.Read(paired.Checkpoint)
	if whyNot == nil {
		whyNot = s.checkResumesHead(c.request, head)
		c.request = s.withSourceOf(c.request, head)
	}
	if c.request.DiscardMemory {
		return s.createFromTemplate(ctx, c)
	}
	if whyNot == nil {
		resumed := c
		resumed.request.Snapshot, resumed.record.Workspace.Mark = head.ID, paired.Mark
		created, err := s.createFromCheckpoint(ctx, resumed)
		if api.HasCode(err, api.CodeSecretInheritanceDenied) {
			denial := api.AsError(err)
			denial.Remediation += " For the workspace's files alone, set discard_memory (--discard-memory)."
			return created, denial
		} else if err == nil || ctx.Err() != nil || isRefusal(err) {
			return created, err
		}
		whyNot = err
	}
	c.record.Workspace.Notice = "It has the head's files, and none of its processes. The snapshot was not resumed: " + api.AsError(whyNot).Cause
	return s.createFromTemplate(ctx, c)
}

// isRefusal reports whether a create failed for a reason that the caller must hear of, and that is no fault of the snapshot.
func isRefusal(err error) bool {
	return api.HasCode(err, api.CodeNoCapacity) || api.HasCode(err, api.CodeQuotaExceeded) || api.HasCode(err, api.CodeInvalidInput)
}

func namesSource(request api.CreateRequest) bool {
	return request.Image+request.Template+request.Pool+request.LanguagePack != ""
}

// checkResumesHead says why a request cannot be served from the head's snapshot, if it cannot.
func (s *Service) checkResumesHead(request api.CreateRequest, head checkpoint.Record) error {
	if namesSource(request) {
		source, err := s.sourceOf(request)
		if err != nil || cmp.Or(source.Template, template.DefaultName(cmp.Or(source.Image, pack.Default))) != head.Template {
			return fmt.Errorf("it is of %s, and something else was asked for", head.Image)
		}
	}
	if request.Resources != (api.Resources{}) {
		return errors.New("a size was asked for")
	}
	return nil
}

// withSourceOf gives a request that names no source the image or template that the head's files were made with.
func (s *Service) withSourceOf(request api.CreateRequest, head checkpoint.Record) api.CreateRequest {
	switch {
	case namesSource(request):
	case head.Template == template.DefaultName(head.Image):
		request.Image = head.Image
	case s.options.Templates.Exists(head.Template):
		request.Template = head.Template
	}
	return request
}
