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

// buildContext is a local folder that a build reads files from.
type buildContext struct {
	dir string
	// dockerfile is the Dockerfile's path, if any. A Dockerfile may have an ignore file of its own, which replaces the folder's.
	dockerfile string
	// whole is set for a project's folder, which .dockerignore does not apply to. That file only limits what the project's images get.
	whole bool
}

// upload sends the server the files that the patterns match and .dockerignore does not exclude. It returns the upload's digest.
func (c buildContext) upload(ctx context.Context, server *client.Client, patterns []string) (digest string, _ error) {
	ignored, err := c.readIgnored()
	if err != nil {
		return "", api.Invalid(ignoreFile, err.Error(), "Give one pattern a line, saved as UTF-8.")
	}
	wanted := c.wanted(patterns)
	err = sendFolder(c.dir, func(name string, entry fs.DirEntry) (send, enter bool) {
		if !wanted(name) {
			return false, false
		}
		excluded, _ := ignored.MatchesOrParentMatches(name) // it fails only for a pattern that did not compile
		// Descend into an excluded folder if a pattern that begins with ! may include something inside it.
		return !excluded, !excluded || entry.IsDir() && slices.ContainsFunc(ignored.Patterns(), func(p *patternmatcher.Pattern) bool {
			return p.Exclusion() && (strings.Contains(p.String(), "**") || overlaps(p.String(), name))
		})
	}, func(archive io.Reader) (err error) { digest, err = server.AddContext(ctx, archive); return err })
	return digest, err
}

func (c buildContext) readIgnored() (*patternmatcher.PatternMatcher, error) {
	if c.whole {
		return patternmatcher.New(nil)
	}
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

// wanted returns a function that reports whether a step may copy a file, or anything inside a folder.
// If a pattern passes through a symbolic link, which could lead anywhere, every file is wanted.
func (c buildContext) wanted(sources []string) func(name string) bool {
	var patterns []string
	for _, pattern := range sources {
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

// overlaps reports whether a pattern matches name or one of its parent folders, or could match something inside name.
func overlaps(pattern, name string) bool {
	wanted, parts := strings.Split(pattern, "/"), strings.Split(name, "/")
	for i := range min(len(wanted), len(parts)) {
		if matched, _ := path.Match(wanted[i], parts[i]); !matched && wanted[i] != parts[i] {
			return false
		}
	}
	return true
}
