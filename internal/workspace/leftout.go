package workspace

// This file writes a push's notice, which names all that the revision has and the commit lacks.

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"mitos.run/mitos/internal/storage/filetree"
)

const (
	// maxNamed bounds the paths of one kind that a message names.
	maxNamed = 20
	// maxSubmodules bounds how many submodules are compared with their commits. Any further submodule is named as a whole.
	maxSubmodules = 200
)

// describeLeftOut returns the notice, which is empty if nothing is left out. It must directly follow the stage of f that gave ours.
func (g *git) describeLeftOut(f folder, ours, theirs listing, base mergeBase) string {
	ignored := g.ignored("--others", "--directory")
	var gitDirs, empty, outdated []string
	isIgnored := map[string]bool{}
	for _, name := range ignored {
		isIgnored[strings.TrimSuffix(name, "/")] = true
	}
	for i := 0; i < len(f.entries); i++ {
		switch entry := f.entries[i]; {
		case entry.Path == ".git" || isIgnored[entry.Path] || ours[entry.Path].Mode == submoduleMode:
			i += len(f.entries.Subtree(entry.Path)) - 1
		case inGitDir(entry.Path):
			gitDirs = append(gitDirs, entry.Path)
			i += len(f.entries.Subtree(entry.Path)) - 1
		case entry.Type == filetree.Folder && (i+1 == len(f.entries) || !filetree.Within(f.entries[i+1].Path, entry.Path)):
			empty = append(empty, entry.Path+"/")
		}
	}
	for _, name := range base.inferred {
		if ours[name] == base.files[name] && ours[name].ID != theirs[name].ID {
			outdated = append(outdated, name)
		}
	}
	// The clone's commit says which commit each submodule was at. An earlier push may have merged in a newer one.
	submodules := maps.Clone(ours)
	for name, entry := range base.cloned {
		if entry.Mode == submoduleMode && ours[name].Mode == submoduleMode {
			submodules[name] = entry
		}
	}
	budget := maxSubmodules
	var sentences []string
	for _, kind := range []struct {
		format string
		paths  []string
	}{
		{"Changes inside submodules were not pushed: %s. Push them to the submodule's own remote.", g.submoduleChanges(f, submodules, &budget)},
		{"Nested repositories were pushed as plain files, without their history: %s.", gitDirs},
		{"Files that match an older version on the branch were not pushed: %s.", outdated},
		{"Ignored files were not pushed: %s.", ignored},
		{"Empty folders were not pushed, since git cannot hold them: %s.", empty},
	} {
		if len(kind.paths) > 0 {
			sentences = append(sentences, fmt.Sprintf(kind.format, namePaths(kind.paths)))
		}
	}
	return strings.Join(sentences, " ")
}

// submoduleChanges returns the paths inside a folder's submodules that differ from the commits which l has for them.
// It names a whole submodule if that is at another commit, or cannot be compared.
func (g *git) submoduleChanges(f folder, l listing, budget *int) (changed []string) {
	for _, name := range slices.Sorted(maps.Keys(l)) {
		if l[name].Mode != submoduleMode || len(f.entries.Subtree(name)) <= 1 {
			continue // not a submodule, or not checked out
		}
		*budget--
		if *budget < 0 {
			changed = append(changed, path.Join(f.path, name)+"/")
			continue
		}
		inner := f.submodule(name)
		committed, err := inner.clone.List(l[name].ID)
		if err != nil || inner.clone.Head() != l[name].ID {
			changed = append(changed, inner.path+"/")
		}
		if err != nil {
			continue
		}
		// The listing is a guest's. If git refuses it, the push goes on without the comparison.
		attempt := *g
		staged := attempt.stage(inner, committed)
		if attempt.err != nil {
			changed = append(changed, inner.path+"/")
			continue
		}
		for _, name := range changedPaths(committed, staged) {
			changed = append(changed, inner.path+"/"+name)
		}
		changed = append(changed, g.submoduleChanges(inner, staged, budget)...)
	}
	return changed
}

// namePaths lists paths for a message, sorted. They are quoted, since a guest chooses them and a terminal may show them.
func namePaths(paths []string) string {
	paths = slices.Compact(slices.Sorted(slices.Values(paths)))
	var named []string
	for _, name := range paths[:min(len(paths), maxNamed)] {
		named = append(named, fmt.Sprintf("%.200q", name))
	}
	if more := len(paths) - maxNamed; more > 0 {
		return strings.Join(named, ", ") + " and " + fmt.Sprint(more, " more")
	}
	return strings.Join(named, ", ")
}
