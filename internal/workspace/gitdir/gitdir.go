// Package gitdir reads the .git folder of a clone that lies in a workspace, so that a push can tell which commit the files came from.
//
// A guest writes that folder, so the host's git must never open it: its settings could name programs to run. This package reads
// only refs, commits and trees. It trusts none of them, and bounds the work that they can cause.
package gitdir

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"path"
	"regexp"
	"strings"
)

const (
	// maxFile bounds a file that is read whole, and a git object.
	maxFile = 32 << 20
	// maxListing bounds the bytes of all the paths in a commit.
	maxListing = 128 << 20
	maxRemotes = 100
	// idSize is the size of a SHA-1, which names each git object.
	idSize = 20
	// treeMode is the mode of a folder within a git tree.
	treeMode = "40000"
)

var (
	errUnreadable = errors.New("a git object is missing, malformed or too large")
	objectID      = regexp.MustCompile(`^[0-9a-f]{40}$`)
	remoteSetting = regexp.MustCompile(`\[remote "([^"]+)"\][^\[]*?\surl\s*=\s*(\S+)`)
	sparseSetting = regexp.MustCompile(`(?im)^\s*sparseCheckout\s*(=\s*(true|yes|on|1))?\s*$`)
)

// Files is the folder tree that holds the clone. Paths are relative to its root.
type Files interface {
	// Open returns the regular file at a path, or nil.
	Open(path string) *io.SectionReader
	// List returns the paths of the entries directly inside a folder.
	List(folder string) []string
}

// Entry is a file, a symlink or a submodule in a commit.
type Entry struct {
	// Mode is in octal, and ID in hex, as git prints them.
	Mode, ID string
}

// Dir is one .git folder. It is not safe for concurrent use.
type Dir struct {
	files Files
	path  string
	packs []pack
	// budget is how many more bytes may be decompressed.
	budget int64
}

// Open returns the .git folder of a work tree. If the work tree has none, the Dir is empty and has no Head.
func Open(files Files, workTree string) *Dir {
	d := &Dir{files: files, path: path.Join(workTree, ".git"), budget: maxDecompressed}
	// A submodule's .git is a file that says where the folder is.
	if elsewhere, isLink := strings.CutPrefix(d.text("."), "gitdir: "); isLink {
		d.path = path.Join(workTree, strings.TrimSpace(elsewhere))
	}
	d.openPacks()
	return d
}

// text returns a file of the folder. It is empty if the file is missing or too large.
func (d *Dir) text(name string) string {
	file := d.files.Open(path.Join(d.path, name))
	if file == nil || file.Size() > maxFile {
		return ""
	}
	content, _ := io.ReadAll(file)
	return string(content)
}

// Head returns the id of the commit that is checked out, or "".
func (d *Dir) Head() string { return d.resolve("HEAD") }

// Fetched returns the commit that a remote's branch was at when the clone last fetched it, or "". The branch may be HEAD.
func (d *Dir) Fetched(url, branch string) string {
	for _, remote := range remoteSetting.FindAllStringSubmatch(d.text("config"), maxRemotes) {
		if repositoryName(remote[2]) == repositoryName(url) {
			return d.resolve(path.Join("refs/remotes", remote[1], branch))
		}
	}
	return ""
}

// repositoryName returns the last two elements of a remote's URL, such as team/app. They are the same over HTTP and SSH.
func repositoryName(url string) string {
	url = strings.TrimRight(strings.TrimSuffix(strings.TrimRight(url, "/"), ".git"), "/")
	url = strings.ReplaceAll(url, ":", "/")
	return path.Base(path.Dir(url)) + "/" + path.Base(url)
}

// resolve returns the id of the commit that a ref leads to, or "".
func (d *Dir) resolve(ref string) string {
	id := d.readRef(ref)
	if target, isSymbolic := strings.CutPrefix(id, "ref: "); isSymbolic {
		id = d.readRef(target)
	}
	if !objectID.MatchString(id) {
		return ""
	}
	return id
}

func (d *Dir) readRef(ref string) string {
	if id := strings.TrimSpace(d.text(ref)); id != "" {
		return id
	}
	for line := range strings.Lines(d.text("packed-refs")) {
		if id, name, _ := strings.Cut(strings.TrimSpace(line), " "); name == ref {
			return id
		}
	}
	return ""
}

// Excludes returns the clone's own ignore patterns, which apply besides those of .gitignore.
func (d *Dir) Excludes() string { return d.text("info/exclude") }

// SparsePatterns returns the patterns of the files that a sparse checkout holds. It is empty if the checkout is whole.
func (d *Dir) SparsePatterns() string {
	if !sparseSetting.MatchString(d.text("config") + "\n" + d.text("config.worktree")) {
		return ""
	}
	return d.text("info/sparse-checkout")
}

// Parents returns the ids of a commit's parents. It returns none for a commit that cannot be read, as at the edge of a shallow clone.
func (d *Dir) Parents(commit string) []string { return d.header(commit, "parent") }

// header returns the ids that a commit's header lists under a name.
func (d *Dir) header(commit, name string) (ids []string) {
	content, _ := d.object(commit, 0)
	header, _, _ := bytes.Cut(content, []byte("\n\n"))
	for line := range strings.SplitSeq(string(header), "\n") {
		if id, found := strings.CutPrefix(line, name+" "); found && objectID.MatchString(id) {
			ids = append(ids, strings.Clone(id))
		}
	}
	return ids
}

// List returns a commit's files, symlinks and submodules, by path.
func (d *Dir) List(commit string) (map[string]Entry, error) {
	roots := d.header(commit, "tree")
	if len(roots) != 1 {
		return nil, errUnreadable
	}
	type folder struct{ prefix, id string }
	entries, room := map[string]Entry{}, maxListing
	for queue := []folder{{"", roots[0]}}; len(queue) > 0; queue = queue[1:] {
		tree, err := d.object(queue[0].id, 0)
		if err != nil {
			return nil, err
		}
		// Each entry is its mode, a space, its name, a zero byte and its id.
		for len(tree) > 0 {
			label, rest, _ := bytes.Cut(tree, []byte{0})
			mode, name, _ := strings.Cut(string(label), " ")
			room -= len(queue[0].prefix) + len(label) + 4*idSize
			if len(rest) < idSize || room < 0 {
				return nil, errUnreadable
			}
			id := hex.EncodeToString(rest[:idSize])
			if strings.TrimPrefix(mode, "0") == treeMode {
				queue = append(queue, folder{queue[0].prefix + name + "/", id})
			} else {
				entries[queue[0].prefix+name] = Entry{mode, id}
			}
			tree = rest[idSize:]
		}
	}
	return entries, nil
}
