package workspace

// This file follows revisions from one to the next, for a push to find the revisions that were pushed before it.

import (
	"slices"
	"strings"
)

// A revision's Lineage says where its files came from.
const (
	imported = "root"
	// fromSandbox is followed by a sandbox's name or id, and fromRevision by the id of the revision that was forked or reverted to.
	fromSandbox  = "fromClaim:"
	fromRevision = "fromWorkspaceRevision:"
)

// ancestors returns a revision and the revisions whose changes it builds on, newest first.
func (s *Store) ancestors(o opened) (found []opened) {
	byID := map[string]opened{}
	for _, r := range append(s.records(), o.of) {
		chunks, err := s.chunksOf(r)
		for _, rev := range r.Revisions {
			if err == nil {
				byID[rev.ID] = opened{rev, r, chunks}
			}
		}
	}
	type step struct {
		id string
		// importsOnly is set behind an import. An import replaces all files, so it does not build on what sandboxes committed before it.
		importsOnly bool
	}
	visited, listed := map[step]bool{}, map[string]bool{}
	for queue := []step{{id: o.ID}}; len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		rev, exists := byID[at.id]
		if !exists || visited[at] {
			continue
		}
		visited[at] = true
		if !listed[at.id] && (!at.importsOnly || rev.Lineage == imported) {
			found, listed[at.id] = append(found, rev), true
		}
		source, isCopy := strings.CutPrefix(rev.Lineage, fromRevision)
		if isCopy {
			queue = append(queue, step{source, at.importsOnly})
		}
		// A revert is a change to its parent. A fork from another workspace has nothing to do with the head that it replaces.
		if !isCopy || rev.of.has(source) {
			queue = append(queue, step{rev.Parent, at.importsOnly || rev.Lineage == imported})
		}
	}
	slices.SortStableFunc(found, func(a, b opened) int { return b.CreatedAt.Compare(a.CreatedAt) })
	return found
}

// descendants returns the ids of the revisions that follow from o in its workspace, by way of their parents.
func (o opened) descendants() map[string]bool {
	found := map[string]bool{}
	for _, rev := range o.of.Revisions {
		if rev.Parent == o.ID || found[rev.Parent] {
			found[rev.ID] = true
		}
	}
	return found
}
