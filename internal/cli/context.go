package cli

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/patternmatcher"
	"github.com/moby/patternmatcher/ignorefile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/util/textfile"
)

const ignoreFile = ".dockerignore"

// buildContext is the files of a folder that a build may copy.
type buildContext struct {
	dir, dockerfile string
	patterns        []string
}

func (c buildContext) upload(ctx context.Context, server *client.Client) (digest string, _ error) {
	ignored, err := c.readIgnored()
	if err != nil {
		return "", api.Invalid(ignoreFile, err.Error(), "Give one pattern a line, saved as UTF-8.")
	}
	wanted := c.wanted()
	err = sendFolder(c.dir, func(name string, entry fs.DirEntry) (send, enter bool) {
		if !wanted(name) {
			return false, false
		}
		left, _ := ignored.MatchesOrParentMatches(name) // it fails only for a pattern that did not compile
		// A pattern that begins with ! may bring back something below a folder that is left out.
		return !left, !left || entry.IsDir() && slices.ContainsFunc(ignored.Patterns(), func(p *patternmatcher.Pattern) bool {
			return p.Exclusion() && (strings.Contains(p.String(), "**") || overlaps(p.String(), name))
		})
	}, func(archive io.Reader) (err error) { digest, err = server.AddContext(ctx, archive); return err })
	return digest, err
}

func (c buildContext) readIgnored() (*patternmatcher.PatternMatcher, error) {
	text, err := textfile.Read(c.dockerfile + ignoreFile)
	if c.dockerfile == "" || errors.Is(err, fs.ErrNotExist) {
		text, err = textfile.Read(filepath.Join(c.dir, ignoreFile))
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	patterns, err := ignorefile.ReadAll(bytes.NewReader(text))
	if err != nil {
		return nil, err
	}
	return patternmatcher.New(patterns)
}

// wanted tells the names that some step may copy, and the folders above those. If a link is on the way, that is all of them.
func (c buildContext) wanted() func(name string) bool {
	var patterns []string
	for _, pattern := range c.patterns {
		pattern = path.Join(".", path.Clean("/"+pattern))
		for above := pattern; above != "."; above = path.Dir(above) {
			matches, _ := fs.Glob(os.DirFS(c.dir), above)
			if slices.ContainsFunc(matches, func(match string) bool { _, err := os.Readlink(filepath.Join(c.dir, match)); return err == nil }) {
				pattern = "."
			}
		}
		patterns = append(patterns, pattern)
	}
	return func(name string) bool {
		return slices.ContainsFunc(patterns, func(pattern string) bool { return pattern == "." || overlaps(pattern, name) })
	}
}

// overlaps reports whether a pattern matches a name, a folder above it, or perhaps something below it.
func overlaps(pattern, name string) bool {
	wanted, parts := strings.Split(pattern, "/"), strings.Split(name, "/")
	for i := range min(len(wanted), len(parts)) {
		if matched, _ := path.Match(wanted[i], parts[i]); !matched && wanted[i] != parts[i] {
			return false
		}
	}
	return true
}
