package sandbox

import (
	"context"
	"fmt"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/workspace"
)

// Bind implements service.Workspaces.
func (s *Service) Bind(ctx context.Context, id string, request api.BindRequest) (api.Sandbox, error) {
	if _, err := s.use(ctx, id); err != nil {
		return api.Sandbox{}, err
	}
	defer s.workspacesInUse.Use(request.Workspace)()
	return s.operate(ctx, id, func(sb *registry.Sandbox) (*registry.Sandbox, error) {
		if sb.Workspace.Name != "" {
			return nil, api.NewError(api.CodeConflict, "cannot bind a second workspace", "a sandbox keeps its workspace until it ends", "Create another sandbox.")
		}
		binding, _, err := s.newBinding(ctx, request)
		if err != nil {
			return nil, err
		}
		if err := sb.CheckRuns(); err != nil {
			return nil, err
		}
		if binding.Revision != "" {
			if err := checkHoldsNoFiles(ctx, sb); err != nil {
				return nil, err
			}
		}
		if binding.Mark, err = s.loadWorkspace(ctx, sb.Machine, sb.Settings, binding); err != nil {
			return nil, err
		}
		return s.registry.Amend(sb.ID, registry.MustStore, func(r *registry.Record) { r.Workspace = binding })
	})
}

// IfWorkspaceUnbound calls remove unless a sandbox is bound to the workspace. No sandbox is bound to it while remove runs.
func (s *Service) IfWorkspaceUnbound(name string, remove func() error) error {
	refusal := func(cause, remedy string) error {
		return api.NewError(api.CodeConflict, fmt.Sprintf("cannot remove the workspace %q", name), cause, remedy)
	}
	unused, err := s.workspacesInUse.RemoveIfUnused(name, func() error {
		for _, sb := range s.registry.All() {
			if sb.Workspace.Name == name {
				return refusal("the sandbox "+sb.ID+" is bound to it", "Terminate that sandbox first.")
			}
		}
		return remove()
	})
	if !unused {
		return refusal("a sandbox is being bound to it", "Terminate that sandbox first.")
	}
	return err
}

// PusherOf says on whose behalf a request pushes to git.
func PusherOf(ctx context.Context) workspace.Pusher {
	caller := service.CallerOf(ctx)
	return workspace.Pusher{Tenant: caller.Org != "", PublicOnly: caller.PublicOnly}
}

// newBinding returns a binding to a workspace's head, and the snapshot that the head is paired with, if there is one.
func (s *Service) newBinding(ctx context.Context, request api.BindRequest) (binding registry.Binding, paired workspace.Snapshot, err error) {
	binding.Name = request.Workspace
	if binding.Outputs, err = s.options.Workspaces.ReadOutputs(request.Outputs, PusherOf(ctx)); err != nil {
		return binding, paired, err
	}
	binding.Revision, paired, err = s.options.Workspaces.Head(binding.Name)
	return binding, paired, err
}

// loadWorkspace gives a guest the files of a binding's revision, and returns the guest's mark for them.
// For a workspace that has no revision yet, the guest keeps the files that it has.
func (s *Service) loadWorkspace(ctx context.Context, vm machine.Machine, settings machine.Settings, binding registry.Binding) (mark string, err error) {
	ctx, end := span.Begin(ctx, "workspace")
	defer end(&err)
	for _, volume := range settings.Defaults.Volumes {
		if filetree.Within(volume.MountPath, api.WorkspaceDir) {
			return "", api.Invalid("workspace", fmt.Sprintf("the volume %q is mounted in %s", volume.Name, api.WorkspaceDir), "Mount the volume elsewhere.")
		}
	}
	if binding.Revision == "" {
		return vm.LoadWorkspace(ctx, settings, nil)
	}
	return vm.LoadWorkspace(ctx, settings, func(archive io.Writer) error {
		return s.options.Workspaces.Export(ctx, binding.Name, binding.Revision, archive)
	})
}

func checkHoldsNoFiles(ctx context.Context, sb *registry.Sandbox) error {
	entries, err := sb.Machine.Guest(sb.Settings).ReadDir(ctx, api.WorkspaceDir)
	if len(entries) > 0 {
		return api.NewError(api.CodeConflict, "cannot bind the workspace", "both the workspace and the sandbox's "+api.WorkspaceDir+" have files",
			"Move the sandbox's files away. Or bind a new workspace, whose first commit will then hold them.")
	} else if api.HasCode(err, api.CodeNotFound) {
		return nil
	}
	return err
}
