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

// Copy copies files into the stage: the files that match Patterns in the stage From, or else Sources.
type Copy struct {
	// Path is the destination. If it does not end in a slash, it may be the new name of a single file.
	Path  string
	Owner string
	Mode  *uint32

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

// addLocal adds the files that a pattern matches in the build context. A pattern cannot reach above the context.
func (c *Copy) addLocal(resolver Resolver, digest, pattern string, extract bool) error {
	files, err := resolver.Context(digest)
	if err != nil {
		return err
	}
	matches := []string{path.Join(".", path.Clean("/"+pattern))}
	if strings.ContainsAny(matches[0], "*?[") && files.Find(matches[0]) == nil {
		if matches, err = glob(files, matches[0]); err != nil {
			return fmt.Errorf("%.200q: %w", pattern, err)
		}
	}
	for _, match := range matches {
		found, err := follow(files, match)
		if err != nil {
			return fmt.Errorf("%.200q %w", match, err)
		}
		if entry := files.Find(found); entry != nil && entry.Type == filetree.File {
			c.addFile(*entry, path.Base(match), extract)
			continue
		}
		below := slices.Clone(files.Subtree(found))
		if found != "." {
			below = below[1:]
			for i := range below {
				below[i].Path = below[i].Path[len(found)+1:]
			}
		}
		c.Sources = append(c.Sources, Source{Files: below})
	}
	return nil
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
			return "", errors.New("is not in the context, or .dockerignore leaves it out")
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
