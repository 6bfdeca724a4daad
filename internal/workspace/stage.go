package workspace

// This file turns a revision's files into git's objects, as `git add --all` would in the workspace.

import (
	"crypto/sha1"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/util/pipe"
	"mitos.run/mitos/internal/workspace/gitdir"
)

// The modes of git's entries, besides that of a symlink.
const (
	fileMode       = "100644"
	executableMode = "100755"
	submoduleMode  = "160000"
)

// listing is a git tree, as its entries by path. It has no entries for folders. A path that it lacks gives the zero Entry.
type listing map[string]gitdir.Entry

// inSubmodule reports whether a path lies below one of the listing's submodules.
func (l listing) inSubmodule(name string) bool {
	for folder := path.Dir(name); folder != "."; folder = path.Dir(folder) {
		if l[folder].Mode == submoduleMode {
			return true
		}
	}
	return false
}

// folder is the work tree of one repository within a revision: the whole workspace, or a submodule.
type folder struct {
	opened
	// path is where the folder lies in the revision. The paths of entries are relative to it.
	path    string
	entries filetree.Tree
	// reader reads the whole revision, since a submodule's .git folder lies outside its work tree.
	reader *filetree.Files
	clone  *gitdir.Dir
}

// load returns a revision's root folder.
func (g *git) load(o opened) folder {
	tree, err := o.tree(g.ctx)
	g.keepFirstError(err)
	reader := tree.Files(g.ctx, o.chunks)
	return folder{opened: o, path: ".", entries: tree, reader: reader, clone: gitdir.Open(reader, ".")}
}

// submodule returns the folder at a path within f.
func (f folder) submodule(name string) folder {
	inner := folder{opened: f.opened, path: path.Join(f.path, name), reader: f.reader}
	inner.clone = gitdir.Open(f.reader, inner.path)
	for _, entry := range f.entries.Subtree(name) {
		if relative, below := strings.CutPrefix(entry.Path, name+"/"); below {
			entry.Path = relative
			inner.entries = append(inner.entries, entry)
		}
	}
	return inner
}

// list returns the listing of a fetched commit, which is empty for "".
func (g *git) list(commit string) listing {
	if commit == "" {
		return listing{}
	}
	return parseListing(g.pipe("", "ls-tree", "-r", "-z", commit), 2)
}

// parseListing reads records of three fields, a tab and a path. The first field is the mode, and the one at idField is the id.
func parseListing(output string, idField int) listing {
	l := listing{}
	for record := range strings.SplitSeq(output, "\x00") {
		label, name, _ := strings.Cut(record, "\t")
		if fields := strings.Fields(label); len(fields) == 3 {
			l[name] = gitdir.Entry{Mode: fields[0], ID: fields[idField]}
		}
	}
	return l
}

// setIndex makes git's index hold a listing. git skips a path that it does not allow, such as one within a .git.
func (g *git) setIndex(l listing) {
	var input strings.Builder
	for _, name := range slices.Sorted(maps.Keys(l)) {
		fmt.Fprintf(&input, "%s %s\t%s\x00", l[name].Mode, l[name].ID, name)
	}
	g.run("read-tree", "--empty")
	g.pipe(input.String(), "update-index", "-z", "--index-info")
}

func (g *git) index() listing { return parseListing(g.pipe("", "ls-files", "-z", "--stage"), 1) }

// ignored returns the paths that an ignore pattern matches, of those that `git ls-files` lists with these options.
func (g *git) ignored(options ...string) []string {
	output := g.pipe("", append([]string{"ls-files", "-z", "--ignored", "--exclude-standard"}, options...)...)
	return strings.FieldsFunc(output, func(r rune) bool { return r == 0 })
}

// stage returns the listing of a folder's files, and leaves them in the work tree and the index.
// A path in tracked stays tracked, whatever .gitignore says. A submodule in tracked stays as it is, unless its folder is gone.
func (g *git) stage(f folder, tracked listing) listing {
	if g.err == nil {
		g.err = g.checkOut(f, tracked)
	}
	g.setIndex(tracked)
	g.writeInfo("exclude", f.clone.Excludes())
	if patterns := f.clone.SparsePatterns(); patterns == "" {
		g.run("add", "--all")
	} else {
		// A missing file counts as deleted only if the sparse checkout should have it.
		g.requireVersion(gitAddsSparsely)
		g.writeInfo("sparse-checkout", patterns)
		g.set("core.sparseCheckout", "true")
		g.run("add", "--update")
		g.set("core.sparseCheckout", "false")
		g.run("add", "--ignore-removal", ".")
	}
	g.keepFirstError(f.reader.Err())
	staged := g.index()
	// Where Git LFS has replaced a pointer with the content that it points to, nothing has changed.
	for _, entry := range f.entries {
		if now, was := staged[entry.Path], tracked[entry.Path]; now.ID != was.ID && was.ID != "" && was.ID == lfsPointerID(entry) {
			staged[entry.Path] = gitdir.Entry{Mode: now.Mode, ID: was.ID}
		}
	}
	return staged
}

// lfsPointerID returns the id of the blob that Git LFS commits in place of a file.
func lfsPointerID(file filetree.Entry) string {
	pointer := fmt.Sprintf("version https://git-lfs.github.com/spec/v1\noid sha256:%s\nsize %d\n", file.Digest, file.Size)
	return fmt.Sprintf("%x", sha1.Sum(fmt.Appendf(nil, "blob %d\x00%s", len(pointer), pointer)))
}

// inGitDir reports whether a path is a .git or lies within one, in any mix of cases.
func inGitDir(name string) bool {
	return slices.Contains(strings.Split(strings.ToLower(name), "/"), ".git")
}

// checkOut replaces the work tree with a folder's files, except those inside submodules.
// It leaves out every .git, where a guest could have put commands for the host's git to run.
func (g *git) checkOut(f folder, tracked listing) error {
	if err := os.RemoveAll(g.workTree()); err != nil {
		return err
	}
	if err := os.Mkdir(g.workTree(), 0o700); err != nil {
		return err
	}
	tree := slices.DeleteFunc(slices.Clone(f.entries), func(e filetree.Entry) bool { return inGitDir(e.Path) || tracked.inSubmodule(e.Path) })
	// The daemon must be able to read and remove all of it.
	for i, entry := range tree {
		tree[i].Mode |= 0o600
		if entry.Type == filetree.Folder {
			tree[i].Mode = 0o700
		}
	}
	return pipe.Run(func(w io.Writer) error { return tree.WriteTar(g.ctx, f.chunks, w) }, func(r io.Reader) error { return filetree.Extract(r, g.workTree()) })
}

// writeTree stores a listing as a git tree, and returns its id.
func (g *git) writeTree(l listing) string {
	g.setIndex(l)
	index := g.index()
	for name := range l {
		if _, kept := index[name]; !kept {
			g.keepFirstError(fmt.Errorf("git does not allow the path %.200q", name))
		}
	}
	return g.run("write-tree")
}

// writeBlob copies a blob into a file beside the repository, and returns that file's path.
func (g *git) writeBlob(id, name string) string {
	file, content := filepath.Join(g.dir, name), g.pipe("", "cat-file", "blob", id)
	g.keepFirstError(os.WriteFile(file, []byte(content), 0o600))
	return file
}

// hash stores content as a blob, and returns its id.
func (g *git) hash(content string) string {
	return strings.TrimSpace(g.pipe(content, "hash-object", "-w", "--stdin"))
}
