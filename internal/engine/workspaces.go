package engine

import (
	"cmp"
	"context"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/sandbox"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/workspace"
)

// workspaceService implements the part of service.Workspaces that involves no guest, by passing requests to the workspace store.
type workspaceService struct {
	options    Options
	workspaces *workspace.Store
	sandboxes  *sandbox.Service
}

// CreateWorkspace implements service.Workspaces.
func (s workspaceService) CreateWorkspace(ctx context.Context, name string) (api.Workspace, error) {
	return s.workspaces.Create(ctx, name)
}

// GetWorkspace implements service.Workspaces.
func (s workspaceService) GetWorkspace(_ context.Context, name string) (api.Workspace, error) {
	return s.workspaces.Get(name)
}

// ListWorkspaces implements service.Workspaces.
func (s workspaceService) ListWorkspaces(context.Context) ([]api.Workspace, error) {
	return s.workspaces.List(), nil
}

// RemoveWorkspace implements service.Workspaces.
func (s workspaceService) RemoveWorkspace(ctx context.Context, name string) error {
	checkpoints, err := s.workspaces.Remove(ctx, name, func(remove func() error) error { return s.sandboxes.IfWorkspaceUnbound(name, remove) })
	s.sandboxes.DropUnneededCheckpoints(checkpoints...)
	if err != nil {
		return err
	}
	for _, chunks := range s.options.chunkStores() {
		if _, err := chunks.Collect(ctx); err != nil {
			s.options.Log.Warn("cannot collect garbage", "error", err)
		}
	}
	return nil
}

// ListRevisions implements service.Workspaces.
func (s workspaceService) ListRevisions(_ context.Context, name string) ([]api.Revision, error) {
	return s.workspaces.History(name)
}

// GetRevision implements service.Workspaces.
func (s workspaceService) GetRevision(ctx context.Context, name, revision string) (api.Revision, error) {
	return s.workspaces.Revision(ctx, name, revision)
}

// DiffRevision implements service.Workspaces.
func (s workspaceService) DiffRevision(ctx context.Context, name, revision, against string) (api.Diff, error) {
	return s.workspaces.Diff(ctx, name, revision, against)
}

// Branch implements service.Workspaces.
func (s workspaceService) Branch(ctx context.Context, name string, request api.BranchRequest) (api.Revision, error) {
	return s.workspaces.Branch(ctx, name, request.Revision, cmp.Or(request.Into, name))
}

// ImportFiles implements service.Workspaces.
func (s workspaceService) ImportFiles(ctx context.Context, name, message string, archive io.Reader) (api.Commit, error) {
	return s.workspaces.Import(ctx, name, message, archive)
}

// ExportFiles implements service.Workspaces.
func (s workspaceService) ExportFiles(ctx context.Context, name, revision string, archive io.Writer) error {
	return s.workspaces.Export(ctx, name, revision, archive)
}

// PushRevision implements service.Workspaces.
func (s workspaceService) PushRevision(ctx context.Context, name, revision string, request api.RevisionPushRequest) (pushed api.GitPush, err error) {
	var target *workspace.Target
	if request.Git != nil {
		if target, err = s.workspaces.ReadTarget(*request.Git, sandbox.PusherOf(ctx)); err != nil {
			return pushed, err
		}
	}
	if pushed, err = s.workspaces.Push(ctx, name, revision, "", target); pushed.Error != nil {
		return pushed, pushed.Error
	}
	return pushed, err
}

// ExportWorkspace implements transfer.Node.
func (s workspaceService) ExportWorkspace(ctx context.Context, name string, use func(store.Manifest, transfer.Reader) error) error {
	return s.workspaces.Serve(ctx, name, use)
}

// MirrorWorkspace makes sure that the node has a workspace of this identity. If a peer is named, it also copies the revisions that the peer has.
// A workspace of the same name and another identity is removed.
func (s workspaceService) MirrorWorkspace(ctx context.Context, name, identity, peer string) error {
	if s.workspaces.IsStale(name, identity) {
		if err := s.RemoveWorkspace(ctx, name); err != nil {
			return err
		}
	}
	if err := s.workspaces.Ensure(ctx, name, identity); err != nil || peer == "" {
		return err
	}
	return s.workspaces.Merge(ctx, name, func(part string) (transfer.Remote, error) {
		return s.options.Remotes.Peer(peer, transfer.Workspaces, part)
	})
}

// SetHead makes a revision that this node has the head of its workspace.
func (s workspaceService) SetHead(ctx context.Context, name, revision string) error {
	return s.workspaces.SetHead(ctx, name, revision)
}

// HeadCheckpoint returns the checkpoint that a workspace's head is paired with, if there is one. The checkpoint may be on another node.
func (s workspaceService) HeadCheckpoint(_ context.Context, name string) (string, error) {
	_, paired, err := s.workspaces.Head(name)
	return paired.Checkpoint, err
}
