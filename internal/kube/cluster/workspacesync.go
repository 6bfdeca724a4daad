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
)

// minCopies is the least number of nodes that hold a workspace, so that it survives the loss of any one node.
const minCopies = 2

// Sync merges the nodes' copies of the workspace, and advances the head through the revisions that were built on it.
// If head is not empty, it replaces the recorded head first. The members in also must end up with a copy.
func (w *Workspace) Sync(ctx context.Context, head string, also ...*fleet.Member) error {
	c, name := w.cluster, NameOf(w.Object)
	ctx = asOperator(ctx)
	needed := map[string]bool{}
	for _, m := range also {
		needed[c.Fleet.Refresh(ctx, m).Name] = true
	}
	members := c.Fleet.Answering()
	slices.SortFunc(members, func(a, b *fleet.Member) int {
		return cmp.Or(prefer(w.digestOn(b) != "", w.digestOn(a) != ""), prefer(needed[b.Name], needed[a.Name]), compareByHash(name, a, b))
	})
	w.Holders = nil
	for i, m := range members {
		if i < minCopies || needed[m.Name] || w.digestOn(m) != "" {
			w.Holders = append(w.Holders, m)
		}
	}
	if len(w.Holders) == 0 || w.Object.Status.Head != "" && w.digestOn(w.Holders[0]) == "" {
		return w.headUnreachable()
	}
	synced, _ := c.synced.Load(name)
	if head == "" && slices.Equal(namesOf(w.Holders), w.Object.Status.Nodes) && !slices.ContainsFunc(w.Holders, func(m *fleet.Member) bool { return w.digestOn(m) != synced }) {
		return nil
	}
	return w.merge(ctx, cmp.Or(head, w.Object.Status.Head), needed)
}

// digestOn returns the digest of a member's copy. It returns "" if the member has no copy, or a copy of an earlier workspace of this name.
func (w *Workspace) digestOn(m *fleet.Member) string {
	if digest := m.Report.Workspaces[NameOf(w.Object)]; strings.HasPrefix(digest, identityOf(w.Object)+"/") {
		return digest
	}
	return ""
}

func (w *Workspace) headUnreachable() error {
	return api.NewError(api.CodeUnreachable, fmt.Sprintf("cannot open the workspace %q", w.Object.Name),
		fmt.Sprintf("no node that answers has its head, which was on %v", w.Object.Status.Nodes), "Bring one of those nodes back.")
}

// merge gathers all revisions on the first holder, and has the other holders fetch them from there.
// A holder that fails is dropped from w.Holders. If that holder is the first or is in needed, the merge fails.
func (w *Workspace) merge(ctx context.Context, head string, needed map[string]bool) error {
	c, name, identity, first := w.cluster, NameOf(w.Object), identityOf(w.Object), w.Holders[0]
	err := first.MirrorWorkspace(ctx, name, identity, "")
	for _, m := range w.Holders[1:] {
		if digest := w.digestOn(m); err == nil && digest != "" && digest != w.digestOn(first) {
			if unmerged := first.MirrorWorkspace(ctx, name, identity, m.Peer()); needed[m.Name] {
				err = unmerged
			}
		}
	}
	var log []api.Revision
	if err == nil {
		log, err = first.ListRevisions(ctx, name)
	}
	if err != nil {
		return err
	}
	log = slices.DeleteFunc(log, func(r api.Revision) bool { return r.Phase != api.RevisionCommitted })
	if head != "" && !slices.ContainsFunc(log, func(r api.Revision) bool { return r.ID == head }) {
		return w.headUnreachable()
	}
	head = advanceHead(log, head)
	mirrored, err := Gather(w.Holders, func(m *fleet.Member) (resumable bool, err error) {
		if m != first {
			err = m.MirrorWorkspace(ctx, name, identity, first.Peer())
		}
		if err == nil && head != "" {
			var at api.Revision
			if err = m.SetHead(ctx, name, head); err == nil {
				at, err = m.GetRevision(ctx, name, head)
			}
			resumable = at.Resumable
		}
		return resumable, err
	})
	var complete []*fleet.Member
	for _, m := range w.Holders {
		if _, done := mirrored[m]; done {
			complete = append(complete, c.Fleet.Refresh(ctx, m))
		} else if m == first || needed[m.Name] {
			return err
		}
	}
	w.Holders = complete
	if len(complete) < minCopies {
		w.CopyErr = err
	}
	status := &w.Object.Status
	err = c.PatchStatus(ctx, w.Object, func() {
		status.Identity = ownIdentity(w.Object)
		status.Head, status.Revisions, status.Nodes = head, int32(len(log)), namesOf(complete)
		status.Resumable = slices.Contains(slices.Collect(maps.Values(mirrored)), true)
	})
	// A commit may have arrived since the log was read. In that case the next Sync must not skip the merge.
	if again, _ := first.ListRevisions(ctx, name); err == nil && len(again) == len(log) {
		c.synced.Store(name, w.digestOn(complete[0]))
	} else {
		c.synced.Delete(name)
	}
	return Explain(err)
}

// OrphanMessage is the message of the last commit of an orphan, which is a VM that no Sandbox object refers to.
// Such a commit never becomes the head, since another sandbox may have replaced the orphan.
const OrphanMessage = "Saved from a sandbox that had no object any more"

// advanceHead follows head's descendants in log, which is newest first, and returns the last one.
// When two revisions have the same parent, it follows the older.
func advanceHead(log []api.Revision, head string) string {
	next := map[string]string{}
	for _, r := range log {
		if r.Message != OrphanMessage {
			next[r.Parent] = r.ID
		}
		// An object that was restored from a backup has lost its status, but the nodes still know the head.
		if r.Head && head == "" {
			head = r.ID
		}
	}
	for range log {
		head = cmp.Or(next[head], head)
	}
	return head
}

func namesOf(members []*fleet.Member) (names []string) {
	for _, m := range members {
		names = append(names, m.Name)
	}
	slices.Sort(names)
	return names
}
