package recipe

import (
	"path"
	"slices"
	"strings"

	"github.com/moby/patternmatcher"

	"mitos.run/mitos/internal/storage/filetree"
)

// Selection applies --exclude and --parents to the entries of a source, which it must be given folder by folder, from the top down.
// E is the caller's type for an entry.
type Selection[E any] struct {
	include, exclude *patternmatcher.PatternMatcher
	// waiting holds the folders above the current entry that were not selected themselves, and so have not been returned yet.
	waiting []waitingFolder[E]
}

type waitingFolder[E any] struct {
	name  string
	entry E
}

// NewSelection selects what matches include, or everything if include is empty, except for what matches exclude.
func NewSelection[E any](include string, exclude []string) (s *Selection[E], err error) {
	s = &Selection[E]{}
	if include != "" {
		if s.include, err = patternmatcher.New([]string{include}); err != nil {
			return nil, err
		}
	}
	s.exclude, err = patternmatcher.New(exclude)
	return s, err
}

// Next returns the entries to copy now: nothing, or this entry after any folders above it that have not been copied yet.
func (s *Selection[E]) Next(entry E, name string, isFolder bool) (selected []E, _ error) {
	s.waiting = slices.DeleteFunc(s.waiting, func(folder waitingFolder[E]) bool { return folder.name == name || !filetree.Within(name, folder.name) })
	skipped, err := s.exclude.MatchesOrParentMatches(name)
	if err == nil && !skipped && s.include != nil {
		var included bool
		included, err = s.include.MatchesOrParentMatches(name)
		skipped = !included
	}
	if err != nil || skipped {
		if isFolder {
			s.waiting = append(s.waiting, waitingFolder[E]{name, entry})
		}
		return nil, err
	}
	for _, folder := range s.waiting {
		selected = append(selected, folder.entry)
	}
	s.waiting = nil
	return append(selected, entry), nil
}

// selectFrom returns the entries of a tree that a Selection selects.
func selectFrom(files filetree.Tree, include string, exclude []string) (selected filetree.Tree, _ error) {
	if include == "" && len(exclude) == 0 {
		return files, nil
	}
	selection, err := NewSelection[filetree.Entry](include, exclude)
	if err != nil {
		return nil, err
	}
	for _, entry := range files {
		next, err := selection.Next(entry, entry.Path, entry.Type == filetree.Folder)
		if err != nil {
			return nil, err
		}
		selected = append(selected, next...)
	}
	return selected, nil
}

// SplitParents splits a source of COPY --parents at its /./ mark. The copy keeps the folders that are in pattern, which is relative to root.
func SplitParents(source string) (root, pattern string) {
	root, pattern, marked := strings.Cut(source, "/./")
	if !marked {
		root, pattern = "/", source
	}
	return path.Join("/", root), path.Join("/", pattern)[1:]
}

// BeforeDoubleStar returns the leading folders of a pattern that have no **. Everything that the pattern matches lies within their matches.
func BeforeDoubleStar(pattern string) string {
	if at := strings.Index(pattern, "**"); at >= 0 {
		return path.Dir(pattern[:at] + "*")
	}
	return pattern
}

// HasWildcard reports whether a source is a pattern. Unlike a plain path, a pattern may match nothing.
func HasWildcard(source string) bool { return strings.ContainsAny(source, "*?[") }
