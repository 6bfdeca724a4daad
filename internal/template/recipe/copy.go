package recipe

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"mitos.run/mitos/internal/storage/filetree"
)

var errNotInContext = errors.New("is not in the context, or .dockerignore leaves it out")

// Copy copies files into the stage: the files that match Patterns in the stage From, and Sources.
type Copy struct {
	// Path is the destination. If it does not end in a slash, it may be the new name of a single file.
	Path  string
	Owner string
	// Mode replaces each file's mode. SymbolicMode, such as +x, changes each file's mode as chmod does.
	Mode         *uint32
	SymbolicMode string `json:",omitzero"`
	// Exclude and Parents are the flags of those names. Sources already reflects them, and Patterns does not.
	Exclude []string `json:",omitempty"`
	Parents bool     `json:",omitzero"`

	From     *Stage `json:"-"`
	Patterns []string
	Sources  []Source
}

// Source is one file, or the contents of one folder. Its paths are relative to the destination.
type Source struct {
	Files filetree.Tree
	// SingleFile is set if the source is a file and not a folder. Extract unpacks that file if it is an archive.
	SingleFile, Extract bool
}

// MarshalJSON returns a digest of the source for a step's cache key. The digest leaves out modification times.
func (s Source) MarshalJSON() ([]byte, error) {
	digest := sha256.New()
	fmt.Fprintln(digest, s.SingleFile, s.Extract)
	for _, e := range s.Files {
		fmt.Fprintf(digest, "%q %c %o %q %s\n", e.Path, e.Type, e.Mode, e.Target, e.Digest)
	}
	return fmt.Appendf(nil, `"%x"`, digest.Sum(nil)), nil
}

func (c *Copy) addFile(entry filetree.Entry, name string, extract bool) {
	entry.Path = name
	c.Sources = append(c.Sources, Source{Files: filetree.Tree{entry}, SingleFile: true, Extract: extract})
}

// addFolder adds a folder's contents, or if include is not empty, only the part that matches it.
func (c *Copy) addFolder(contents filetree.Tree, include string) error {
	selected, err := selectFrom(contents, include, c.Exclude)
	c.Sources = append(c.Sources, Source{Files: selected})
	return err
}

// addLocal adds the files that a pattern matches in a build context. A pattern cannot reach above the context.
func (c *Copy) addLocal(files filetree.Tree, pattern string, extract bool) error {
	return eachMatch(files, pattern, func(match, found string) error {
		entry := files.Find(found)
		if entry == nil || entry.Type != filetree.File {
			return c.addFolder(contentsOf(files, found), "")
		}
		kept, err := selectFrom(filetree.Tree{{Path: path.Base(match)}}, "", c.Exclude)
		if len(kept) > 0 {
			c.addFile(*entry, path.Base(match), extract)
		}
		return err
	})
}

// addWithParents is like addLocal, but keeps the folders above each match.
func (c *Copy) addWithParents(files filetree.Tree, source string) error {
	root, pattern := SplitParents(source)
	return eachMatch(files, root, func(_, found string) error {
		if pattern != "" && !HasWildcard(source) && files.Find(path.Join(found, pattern)) == nil {
			return fmt.Errorf("%.200q %w", source, errNotInContext)
		}
		return c.addFolder(contentsOf(files, found), pattern)
	})
}

// eachMatch calls do for each path that a pattern matches, and for the path that it leads to once its links are resolved.
func eachMatch(files filetree.Tree, pattern string, do func(match, found string) error) (err error) {
	matches := []string{path.Join(".", path.Clean("/"+pattern))}
	if HasWildcard(matches[0]) && files.Find(matches[0]) == nil {
		if matches, err = glob(files, matches[0]); err != nil {
			return fmt.Errorf("%.200q: %w", pattern, err)
		}
	}
	for _, match := range matches {
		found, err := follow(files, match)
		if err != nil {
			return fmt.Errorf("%.200q %w", match, err)
		}
		if err := do(match, found); err != nil {
			return err
		}
	}
	return nil
}

// contentsOf returns what lies below a path, with names that are relative to it.
func contentsOf(files filetree.Tree, folder string) filetree.Tree {
	below := slices.Clone(files.Subtree(folder))
	if folder != "." {
		below = below[1:]
		for i := range below {
			below[i].Path = below[i].Path[len(folder)+1:]
		}
	}
	return below
}

func glob(files filetree.Tree, pattern string) (matches []string, _ error) {
	if _, err := path.Match(pattern, ""); err != nil {
		return nil, err
	}
	// The folder above the first wildcard may be a link.
	plain, _ := path.Split(pattern[:strings.IndexAny(pattern, "*?[")])
	if folder, err := follow(files, plain); err == nil {
		pattern = path.Join(folder, pattern[len(plain):])
	}
	for _, entry := range files {
		if matched, _ := path.Match(pattern, entry.Path); matched {
			matches = append(matches, entry.Path)
		}
	}
	return matches, nil
}

// follow resolves the symbolic links in a path, with the build context as the root.
func follow(files filetree.Tree, name string) (at string, _ error) {
	const maxLinks = 40
	at = "."
	for parts, links := strings.Split(name, "/"), 0; len(parts) > 0; {
		next := path.Join(".", path.Join("/", at, parts[0]))
		parts = parts[1:]
		switch entry := files.Find(next); {
		case entry == nil && next != "." || links > maxLinks:
			return "", errNotInContext
		case entry != nil && entry.Type == filetree.Symlink:
			links++
			parts = append(strings.Split(entry.Target, "/"), parts...)
			if path.IsAbs(entry.Target) {
				at = "."
			}
		default:
			at = next
		}
	}
	return at, nil
}
