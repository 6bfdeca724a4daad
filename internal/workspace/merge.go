package workspace

// This file merges git trees for a push. It does not use `git merge`, which needs a checkout of the remote's files and obeys their .gitattributes.

import (
	"maps"
	"path"
	"slices"

	"mitos.run/mitos/internal/workspace/gitdir"
)

// merge applies the changes between base and ours to theirs. It also returns the paths whose changes conflict, sorted.
// A rename counts as a deletion and an addition, so it conflicts with an edit of the same file.
func (g *git) merge(base, ours, theirs listing) (merged listing, conflicts []string) {
	merged = maps.Clone(theirs)
	for _, name := range changedPaths(base, ours) {
		entry, clean := pickChanged(base[name], ours[name], theirs[name])
		if !clean {
			entry, clean = g.mergeFile(base[name], ours[name], theirs[name])
		}
		switch {
		case !clean:
			conflicts = append(conflicts, name)
		case entry == gitdir.Entry{}:
			delete(merged, name)
		default:
			merged[name] = entry
		}
	}
	// One side may have put a file where the other has a folder.
	for name := range merged {
		for parent := path.Dir(name); parent != "." && parent != "/"; parent = path.Dir(parent) {
			if _, isFile := merged[parent]; isFile {
				conflicts = append(conflicts, parent)
			}
		}
	}
	slices.Sort(conflicts)
	return merged, slices.Compact(conflicts)
}

// changedPaths returns the paths that were added, changed or deleted between two listings, sorted.
func changedPaths(before, after listing) (paths []string) {
	for name, entry := range after {
		if before[name] != entry {
			paths = append(paths, name)
		}
	}
	for name := range before {
		if _, kept := after[name]; !kept {
			paths = append(paths, name)
		}
	}
	slices.Sort(paths)
	return paths
}

// pickChanged returns the side that differs from base. It reports false if both sides do, in different ways.
func pickChanged[T comparable](base, ours, theirs T) (_ T, clean bool) {
	if ours == base {
		return theirs, true
	}
	return ours, theirs == base || theirs == ours
}

// mergeFile merges two changes to one regular file. They conflict if they touch the same lines, or if the file is binary.
func (g *git) mergeFile(base, ours, theirs gitdir.Entry) (merged gitdir.Entry, clean bool) {
	for _, side := range []gitdir.Entry{base, ours, theirs} {
		if side.Mode != fileMode && side.Mode != executableMode {
			return merged, false
		}
	}
	merged.Mode, _ = pickChanged(base.Mode, ours.Mode, theirs.Mode) // with only two modes, there is no conflict
	if merged.ID, clean = pickChanged(base.ID, ours.ID, theirs.ID); clean {
		return merged, true
	}
	content, status, err := g.try("", "merge-file", "--stdout", g.writeBlob(ours.ID, "ours"), g.writeBlob(base.ID, "base"), g.writeBlob(theirs.ID, "theirs"))
	if status > 0 {
		return merged, false
	}
	g.keepFirstError(err)
	merged.ID = g.hash(content)
	return merged, true
}
