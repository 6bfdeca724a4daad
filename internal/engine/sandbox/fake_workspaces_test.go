package sandbox

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/workspace"
)

// fakeWorkspaces implements Workspaces. Every name has a workspace, and a revision's files are one text.
type fakeWorkspaces struct{ *world }

func (fakeWorkspaces) AddPending(workspace.Draft) {}
func (fakeWorkspaces) RemovePending(string)       {}
func (fakeWorkspaces) UsesCheckpoint(string) bool { return false }

func (fakeWorkspaces) ReadOutputs([]api.Output, workspace.Pusher) (workspace.Outputs, error) {
	return workspace.Outputs{}, nil
}

func (fakeWorkspaces) Push(context.Context, string, string, string, *workspace.Target) (api.GitPush, error) {
	return api.GitPush{}, errors.New("these tests ask for no push")
}

func (f fakeWorkspaces) Head(name string) (string, workspace.Snapshot, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.heads[name], workspace.Snapshot{}, nil
}

func (f fakeWorkspaces) Export(_ context.Context, _, revision string, archive io.Writer) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, err := io.WriteString(archive, f.revisions[revision])
	return err
}

func (f fakeWorkspaces) Has(_, revision string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, found := f.revisions[revision]
	return found
}

func (f fakeWorkspaces) Commit(_ context.Context, draft workspace.Draft) (api.Commit, error) {
	if err := draft.Edit(nil); err != nil {
		return api.Commit{}, err
	}
	return api.Commit{Revision: &api.Revision{ID: draft.ID, Parent: draft.Parent}}, f.step("commit", func() error {
		f.revisions[draft.ID], f.heads[draft.Workspace] = f.drafts[draft.ID], draft.ID
		return nil
	})
}

// head returns the files of a workspace's head.
func (w *world) head(name string) string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.revisions[w.heads[name]]
}

// committed returns the files of every revision.
func (w *world) committed() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Values(w.revisions))
}
