package cluster

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/workspace"
)

// Settle makes a commit on a member count, and corrects what that has said of the head.
func (c *Cluster) Settle(ctx context.Context, m *fleet.Member, done *api.Commit) {
	if done.Revision == nil {
		return
	}
	err := c.WithWorkspace(context.WithoutCancel(ctx), KeyOf(done.Revision.Workspace), func(w *Workspace) error {
		w.Judge(done)
		return nil
	}, m)
	if err != nil {
		done.Notice = fmt.Sprintf("%s is kept on %s, and is not the head yet: %v", done.Revision.ID, m.Name, err)
	}
}

// Judge says in a commit whether its revision is the head.
func (w *Workspace) Judge(done *api.Commit) {
	head := w.Object.Status.Head
	if done.Revision.Head, done.Notice = done.Revision.ID == head, ""; !done.Revision.Head && !done.Unchanged {
		done.Notice = workspace.NotTheHead(done.Revision.ID, head)
	} else if w.Uncopied != nil {
		done.Notice = fmt.Sprintf("%s is only on %s so far: %v", done.Revision.ID, w.Holders[0].Name, w.Uncopied)
	}
}

// History describes the revisions, newest first. Only its own node knows of one that is pending, or has a revision's snapshot.
func (w *Workspace) History(ctx context.Context) ([]api.Revision, error) {
	logs, err := Gather(w.Holders, func(m *fleet.Member) ([]api.Revision, error) { return m.ListRevisions(ctx, NameOf(w.Object)) })
	if len(logs) == 0 {
		return nil, err
	}
	byID := map[string]api.Revision{}
	for _, log := range logs {
		for _, r := range log {
			if known, seen := byID[r.ID]; !seen || r.Resumable || known.Phase != api.RevisionCommitted {
				byID[r.ID] = r
			}
		}
	}
	all := append([]api.Revision{}, slices.Collect(maps.Values(byID))...)
	slices.SortFunc(all, func(a, b api.Revision) int { return cmp.Or(b.CreatedAt.Compare(a.CreatedAt), cmp.Compare(b.ID, a.ID)) })
	return all, nil
}

// Head is the snapshot that a workspace's head is paired with.
type Head struct {
	api.Checkpoint
	holders []*fleet.Member
}

// Resumable reports whether there is one, on a node that answers.
func (h Head) Resumable() bool { return h.holders != nil }

// HeadFor returns that of a request's workspace, if it names one.
func (c *Cluster) HeadFor(ctx context.Context, request api.CreateRequest) (head Head, err error) {
	if request.Workspace == "" {
		return head, nil
	}
	var id string
	err = c.WithWorkspace(ctx, KeyOf(request.Workspace), func(w *Workspace) (err error) {
		id, err = w.Holders[0].HeadCheckpoint(ctx, request.Workspace)
		return err
	})
	if err == nil && id != "" {
		head.Checkpoint, head.holders, _ = c.FindCheckpoint(ctx, id) // the files open without it
	}
	return head, err
}
