package cluster

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/workspace"
)

// ReplicateCommit replicates a commit that was made on member m, and moves the workspace's head to it if it was built on the head.
// It then corrects done, in which the node could only report the head of its own copy.
func (c *Cluster) ReplicateCommit(ctx context.Context, m *fleet.Member, done *api.Commit) {
	if done.Revision == nil {
		return
	}
	err := c.WithWorkspace(context.WithoutCancel(ctx), KeyOf(done.Revision.Workspace), func(w *Workspace) error {
		w.markHead(done)
		return nil
	}, m)
	if err != nil {
		replaceNotice(done, fmt.Sprintf("%s is kept on %s, and is not the head yet: %v", done.Revision.ID, m.Name, err))
	}
}

// markHead records in a commit whether its revision became the head. It adds a notice if it did not, or if it has no second copy yet.
func (w *Workspace) markHead(done *api.Commit) {
	head := w.Object.Status.Head
	done.Revision.Head = done.Revision.ID == head
	switch {
	case !done.Revision.Head && !done.Unchanged:
		replaceNotice(done, workspace.NotTheHead(done.Revision.ID, head))
	case w.CopyErr != nil:
		replaceNotice(done, fmt.Sprintf("%s is only on %s so far: %v", done.Revision.ID, w.Holders[0].Name, w.CopyErr))
	default:
		replaceNotice(done, "")
	}
}

// replaceNotice replaces what a node has said about the head of its own copy. It keeps the notice that the commit came from a lost VM's disk.
func replaceNotice(done *api.Commit, notice string) {
	if strings.HasPrefix(done.Notice, service.CommittedFromDisk) {
		notice = strings.TrimSpace(service.CommittedFromDisk + " " + notice)
	}
	done.Notice = notice
}

// History lists the revisions, newest first. It asks every holder, because a pending revision and a revision's snapshot are known
// only to the node that made them.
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

// Resumable reports whether the head has a snapshot on a node that answers.
func (h Head) Resumable() bool { return h.holders != nil }

// HeadFor returns the Head of the workspace that a request names. Without a workspace, it returns the zero Head.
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
		head.Checkpoint, head.holders, _ = c.FindCheckpoint(ctx, id) // the workspace's files can be used without the snapshot
	}
	return head, err
}
