package workspace

// This file finds the files from which a revision's changes began. All that it needs is in the workspace's history, the
// workspace's .git and the remote's history, so nothing is stored for it. docs/workspaces.md gives the rules.

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// maxImports bounds how many imports are compared with the remote's history. The newest are taken.
const maxImports = 8

// mergeBase is what a revision is compared with, to tell its own changes from those of the remote branch.
type mergeBase struct {
	// tip is the branch's newest commit.
	tip   string
	files listing
	// cloned lists the newest commit that the workspace's clone shares with the branch. It is nil if there is no such commit.
	cloned listing
	// inferred holds the paths that are in files only because the branch's history has the same content there.
	inferred []string
}

// earlierPush is a commit of the branch, and the revision that was pushed as that commit.
type earlierPush struct {
	commit   string
	revision opened
}

// landmarks are the commits of a branch from which a merge base is worked out. Each is empty if there is none.
type landmarks struct {
	// shared is the newest commit that the workspace's clone has too.
	shared string
	// last is the workspace's latest push. It is empty if the clone has pulled that commit since.
	last earlierPush
	// sharedThen is what shared was for the revision of that push.
	sharedThen string
}

// findMergeBase fetches a ref of the remote, with as much of its history as it takes to find the merge base.
func (s *Store) findMergeBase(g *git, f folder, remote, ref string) (base mergeBase) {
	var found landmarks
	var dropped bool
	ancestors := s.ancestors(f.opened)
	// 2147483647 is git's number for the whole history.
	for _, depth := range []string{"1", "100", "2147483647"} {
		g.run("fetch", "-q", "--depth="+depth, "--no-tags", "--no-recurse-submodules", "--no-auto-gc", "--", remote, ref)
		base.tip = g.run("rev-parse", "FETCH_HEAD")
		var certain bool
		found, certain = g.findLandmarks(f, ancestors, base.tip)
		dropped = g.hasDropped(f, f.clone.Fetched(remote, strings.TrimPrefix(ref, "refs/heads/")), base.tip)
		if certain && !dropped || g.err != nil {
			break
		}
	}
	if dropped {
		g.keepFirstError(refusal{describeRef(ref) + " was rewritten, and the workspace's clone still has commits that were dropped from it",
			"Run `git pull --rebase` in the workspace's clone, and push the new revision. " + whereToPull})
	}
	if found.shared == "" {
		base.files, base.inferred = g.inferBase(ancestors, found.last, base.tip)
		return base
	}
	base.cloned = g.list(found.shared)
	base.files = base.cloned
	if found.sharedThen != "" {
		// The base is what was pushed last. If the clone has moved to another commit since then, that move is not the workspace's change.
		then := g.list(found.sharedThen)
		pushed := g.stagePushed(found.last, then)
		if moved, conflicts := g.merge(then, pushed, base.cloned); len(conflicts) == 0 {
			base.files = moved
		}
	}
	return base
}

// findLandmarks searches the history that has been fetched so far. The result is certain if more history could not change it.
func (g *git) findLandmarks(f folder, ancestors []opened, tip string) (found landmarks, certain bool) {
	found.shared, found.last = g.sharedCommit(f, tip), g.lastPush(f.opened, ancestors, tip)
	switch {
	case f.clone.Head() == "":
		return found, g.fetchedAllSince(found.last.commit, tip)
	case found.shared == "" || found.last.commit == "":
		return found, g.fetchedAllSince(found.shared, tip)
	case g.commitsSince(found.shared, found.last.commit) == "":
		return landmarks{shared: found.shared}, g.fetchedAllSince(found.shared, tip)
	}
	found.sharedThen = g.sharedCommit(g.load(found.last.revision), tip)
	return found, g.fetchedAllSince(found.shared, tip) && g.fetchedAllSince(found.sharedThen, tip)
}

// stagePushed returns the files of a revision as an earlier push took them. cloned lists the commit that its clone was at, if any.
func (g *git) stagePushed(push earlierPush, cloned listing) listing {
	tracked := g.list(push.commit)
	maps.Copy(tracked, cloned)
	staged := g.stage(g.load(push.revision), tracked)
	// The commit may track an ignored path because someone else added it. Then the workspace's own file at that path was not pushed.
	for _, name := range g.ignored("--cached") {
		if _, inClone := cloned[name]; !inClone && staged[name] != tracked[name] {
			delete(staged, name)
		}
	}
	return staged
}

// inferBase finds the merge base of a workspace that is not a clone of the remote. It begins with the revision that was pushed last, if any.
// Then it adds each file that came into the workspace from outside since then, if the branch has had the same content at that path.
func (g *git) inferBase(ancestors []opened, last earlierPush, tip string) (files listing, inferred []string) {
	files, known := listing{}, g.list(last.commit)
	if last.commit != "" {
		files = g.stagePushed(last, nil)
	}
	var imports []opened
	for i, a := range ancestors {
		if a.ID == last.revision.ID {
			break
		}
		// The oldest revision has the template's files, or those of a workspace that is gone.
		if (a.Lineage == imported || i == len(ancestors)-1) && len(imports) < maxImports {
			imports = append(imports, a)
		}
	}
	if len(imports) == 0 {
		return files, nil
	}
	versions, tracked := g.versionsSince(last.commit, tip), g.list(tip)
	for _, o := range slices.Backward(imports) {
		for name, entry := range g.stage(g.load(o), tracked) {
			if files[name].ID != entry.ID && (known[name].ID == entry.ID || versions[[2]string{name, entry.ID}]) {
				files[name], inferred = entry, append(inferred, name)
			}
		}
	}
	return files, inferred
}

// versionsSince returns each path and blob id that a commit after oldest has written, up to tip.
func (g *git) versionsSince(oldest, tip string) map[[2]string]bool {
	output := g.pipe(g.commitsSince(oldest, tip), "diff-tree", "--stdin", "-r", "-z", "--raw", "--root", "--no-renames", "--no-commit-id", "-c")
	versions := map[[2]string]bool{}
	// Each change is a label and a path. The label ends with the new id and a status.
	for records := strings.Split(output, "\x00"); len(records) >= 2; records = records[2:] {
		if fields := strings.Fields(records[0]); len(fields) >= 2 {
			versions[[2]string{records[1], fields[len(fields)-2]}] = true
		}
	}
	return versions
}

// explain says why the changes to these paths cannot be pushed on top of a ref.
func (b mergeBase) explain(conflicts []string, ref string) refusal {
	branch := describeRef(ref)
	if b.cloned == nil {
		return refusal{fmt.Sprintf("the workspace and %s have conflicting versions of %s", branch, namePaths(conflicts)),
			"Clone that branch, make the changes in the clone, import it with `mitos ws import`, and push the new head. `mitos ws export` gives you this revision's files."}
	}
	return refusal{fmt.Sprintf("the workspace and %s have conflicting changes to %s", branch, namePaths(conflicts)),
		"Pull that branch into the workspace's clone, resolve the conflicts, and push the new revision. " + whereToPull}
}

const whereToPull = "Pull in a sandbox, or between `mitos ws export` and `mitos ws import`."

func describeRef(ref string) string {
	if name, isBranch := strings.CutPrefix(ref, "refs/heads/"); isBranch {
		return "the branch " + name
	}
	return "the remote's default branch"
}
