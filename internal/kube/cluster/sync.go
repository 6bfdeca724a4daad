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

// copies is how many nodes hold a workspace at least, so that it outlives the loss of any one.
const copies = 2

// Sync merges the copies, and moves the head along each revision that was built on it. A head that is given comes first.
func (w *Workspace) Sync(ctx context.Context, head string, also ...*fleet.Member) error {
	c, name := w.cluster, NameOf(w.Object)
	ctx = asOperator(ctx)
	needed := map[string]bool{}
	for _, m := range also {
		needed[c.Fleet.Refresh(ctx, m).Name] = true
	}
	members := c.Fleet.Answering()
	slices.SortFunc(members, func(a, b *fleet.Member) int {
		return cmp.Or(prefer(w.digestOn(b) != "", w.digestOn(a) != ""), prefer(needed[b.Name], needed[a.Name]), byLot(name, a, b))
	})
	w.Holders = nil
	for i, m := range members {
		if i < copies || needed[m.Name] || w.digestOn(m) != "" {
			w.Holders = append(w.Holders, m)
		}
	}
	if len(w.Holders) == 0 || w.Object.Status.Head != "" && w.digestOn(w.Holders[0]) == "" {
		return w.away()
	}
	settled, _ := c.settled.Load(name)
	if head == "" && slices.Equal(namesOf(w.Holders), w.Object.Status.Nodes) && !slices.ContainsFunc(w.Holders, func(m *fleet.Member) bool { return w.digestOn(m) != settled }) {
		return nil
	}
	return w.merge(ctx, cmp.Or(head, w.Object.Status.Head), needed)
}

func (w *Workspace) digestOn(m *fleet.Member) string {
	if digest := m.Holds.Workspaces[NameOf(w.Object)]; strings.HasPrefix(digest, identityOf(w.Object)+"/") {
		return digest
	}
	return ""
}

func (w *Workspace) away() error {
	return api.NewError(api.CodeUnreachable, fmt.Sprintf("cannot open the workspace %q", w.Object.Name),
		fmt.Sprintf("no node that answers has its head, which was on %v", w.Object.Status.Nodes), "Bring one of those nodes back.")
}

// merge gathers all revisions on the first holder, and has the others fetch from there. One that fails is left out, unless it is needed.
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
		return w.away()
	}
	head = advance(log, head)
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
	var whole []*fleet.Member
	for _, m := range w.Holders {
		if _, done := mirrored[m]; done {
			whole = append(whole, c.Fleet.Refresh(ctx, m))
		} else if m == first || needed[m.Name] {
			return err
		}
	}
	if w.Holders = whole; len(whole) < copies {
		w.Uncopied = err
	}
	status := &w.Object.Status
	err = c.Note(ctx, w.Object, func() {
		status.Identity = ownIdentity(w.Object)
		status.Head, status.Revisions, status.Nodes = head, int32(len(log)), namesOf(whole)
		status.Resumable = slices.Contains(slices.Collect(maps.Values(mirrored)), true)
	})
	// A commit may have arrived since the list was read, and then the next look must not take the digest for settled.
	if again, _ := first.ListRevisions(ctx, name); err == nil && len(again) == len(log) {
		c.settled.Store(name, w.digestOn(whole[0]))
	} else {
		c.settled.Delete(name)
	}
	return Explain(err)
}

// OrphanMessage is that of an orphan's last commit, which must not take the head from a sandbox that has replaced it.
const OrphanMessage = "Saved from a sandbox that had no object any more"

// advance returns the head after the revisions of a log, which is newest first. Of two with the same parent, the older wins.
func advance(log []api.Revision, head string) string {
	next := map[string]string{}
	for _, r := range log {
		if r.Message != OrphanMessage {
			next[r.Parent] = r.ID
		}
		// An object that was restored from a backup has lost its status, and the nodes have not.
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
