package workspace

// This file searches the fetched history of a remote branch, for the commits that a workspace has cloned or pushed.

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const (
	// maxLocalCommits bounds the search through a clone's commits for those that the remote has.
	maxLocalCommits = 20_000
	// maxParents bounds how many parents of one commit that search follows.
	maxParents = 64
)

var pushedRevision = regexp.MustCompile(revisionTrailer + `(rev-\w+)`)

// fetchedAllSince reports whether the repository has every commit that tip has and oldest lacks. With no oldest, that is the whole history.
func (g *git) fetchedAllSince(oldest, tip string) bool {
	text, _ := os.ReadFile(filepath.Join(g.repository(), "shallow")) // the commits whose parents were not fetched
	edge := strings.Fields(string(text))
	return !slices.ContainsFunc(strings.Fields(g.commitsSince(oldest, tip)), func(commit string) bool { return slices.Contains(edge, commit) })
}

// commitsSince lists the commits that tip has and oldest lacks, one to a line, with children before their parents. oldest may be empty.
func (g *git) commitsSince(oldest, tip string) string {
	arguments := []string{"rev-list", "--topo-order", tip}
	if oldest != "" {
		arguments = append(arguments, "^"+oldest)
	}
	return g.pipe("", arguments...)
}

// sharedCommit returns the newest commit in the history of both tip and the folder's clone, or "".
func (g *git) sharedCommit(f folder, tip string) string {
	shared, _ := g.walkClone(f, f.clone.Head(), tip)
	return shared
}

// hasDropped reports whether a force-push has dropped a commit that the clone's files include. Such a commit would pass for the
// workspace's own, and a push would bring it back. fetched is where the clone last saw the branch, which is at tip by now.
func (g *git) hasDropped(f folder, fetched, tip string) bool {
	if fetched == "" {
		return false
	}
	_, dropped := g.walkClone(f, fetched, tip)
	_, local := g.walkClone(f, f.clone.Head(), tip)
	return slices.ContainsFunc(slices.Collect(maps.Keys(dropped)), func(commit string) bool { return local[commit] })
}

// walkClone follows a clone's history back from start. It returns the newest commit that tip's history has too, and the commits that it lacks.
func (g *git) walkClone(f folder, start, tip string) (shared string, unshared map[string]bool) {
	history := strings.Fields(g.commitsSince("", tip))
	position := make(map[string]int, len(history))
	for i, commit := range history {
		position[commit] = i
	}
	newest, unshared := len(history), map[string]bool{}
	for queue := []string{start}; len(queue) > 0 && len(unshared) < maxLocalCommits; queue = queue[1:] {
		if at, isShared := position[queue[0]]; isShared {
			newest = min(newest, at)
		} else if !unshared[queue[0]] {
			unshared[queue[0]] = true
			parents := f.clone.Parents(queue[0])
			queue = append(queue, parents[:min(len(parents), maxParents)]...)
		}
	}
	g.keepFirstError(f.reader.Err())
	if newest == len(history) {
		return "", unshared
	}
	return history[newest], unshared
}

// lastPush returns the newest commit in tip's history that was pushed from one of a revision's ancestors.
// It fails the push if a descendant was pushed after that, since the older files could undo the descendant's changes.
func (g *git) lastPush(o opened, ancestors []opened, tip string) earlierPush {
	later := o.descendants()
	for commit := range strings.SplitSeq(g.pipe("", "rev-list", "--topo-order", "--fixed-strings", "--grep="+revisionTrailer, "--format=%B%x00", tip), "\x00") {
		id, message, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(commit), "commit "), "\n")
		// A squashed commit names several revisions.
		var named []string
		for _, match := range pushedRevision.FindAllStringSubmatch(message, -1) {
			named = append(named, match[1])
		}
		for _, rev := range named {
			if later[rev] {
				g.keepFirstError(refusal{fmt.Sprintf("the remote already has %s, which is a later revision", rev),
					"To go back to this revision's files, make them the head with `mitos ws revert`, and push the head."})
			}
		}
		if at := slices.IndexFunc(ancestors, func(a opened) bool { return slices.Contains(named, a.ID) }); at >= 0 {
			return earlierPush{id, ancestors[at]}
		}
	}
	return earlierPush{}
}
