// Package filetree keeps a folder in the chunk store, as a listing and the contents of its files.
// Workspace revisions and build contexts are stored this way.
package filetree

import (
	"archive/tar"
	"cmp"
	"context"
	"io"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/internal/storage/store"
)

// The limits of a tree.
const (
	MaxEntries = 1_000_000
	MaxBytes   = 64 << 30
	// MaxPath leaves room for the folder that a guest puts in front of a path.
	MaxPath = 4000
	maxName = 255
	// maxListing bounds all paths and link targets together.
	maxListing = 256 << 20
	// maxPieces allows one piece for each file, plus MaxBytes cut into chunks of the smallest size.
	maxPieces = 2 * MaxEntries
)

// Type is the kind of an entry. Its values are tar's type flags.
type Type byte

// The kinds of entry.
const (
	File    Type = tar.TypeReg
	Folder  Type = tar.TypeDir
	Symlink Type = tar.TypeSymlink
)

// Entry is one file, folder or symlink in a tree.
type Entry struct {
	// Path is clean and relative, and need not be UTF-8.
	Path string
	Type Type
	// Mode holds the permission bits, with setuid, setgid and sticky.
	Mode uint32
	// Modified is in Unix nanoseconds.
	Modified int64
	Target   string

	Size   int64
	Digest store.ID
	Pieces []Piece
}

// Piece is a part of a chunk that lies at Offset in a file. A file is zeros wherever it has no piece.
type Piece struct {
	store.Ref
	// Skip is where the piece begins in the chunk.
	Skip int
}

// Tree lists a folder's entries in the order of Compare. Each entry's parent folder is in the tree too.
type Tree []Entry

// Compare orders paths so that a folder's contents come straight after the folder.
func Compare(a, b string) int {
	for i := range min(len(a), len(b)) {
		switch {
		case a[i] == b[i]:
		case a[i] == '/':
			return -1
		case b[i] == '/':
			return 1
		default:
			return cmp.Compare(a[i], b[i])
		}
	}
	return cmp.Compare(len(a), len(b))
}

// Within reports whether a path is folder, or lies below it. Every path lies within ".".
func Within(path, folder string) bool {
	return folder == "." || strings.HasPrefix(path, folder) && (len(path) == len(folder) || path[len(folder)] == '/')
}

func (t Tree) search(path string) (at int, found bool) {
	return slices.BinarySearchFunc(t, path, func(e Entry, path string) int { return Compare(e.Path, path) })
}

// Subtree returns the entry at a path with all that lies below it, or nothing.
func (t Tree) Subtree(path string) Tree {
	if path == "." {
		return t
	}
	start, _ := t.search(path)
	end := start
	for end < len(t) && Within(t[end].Path, path) {
		end++
	}
	return t[start:end]
}

// Find returns the entry at a path, or nil.
func (t Tree) Find(path string) *Entry {
	if i, found := t.search(path); found {
		return &t[i]
	}
	return nil
}

// Header returns the entry's tar header.
func (e Entry) Header() *tar.Header {
	return &tar.Header{
		Typeflag: byte(e.Type), Name: e.Path, Linkname: e.Target, Mode: int64(e.Mode), Size: e.Size,
		ModTime: time.Unix(0, e.Modified), Format: tar.FormatPAX,
	}
}

// WriteTar writes the tree as a tar archive.
func (t Tree) WriteTar(ctx context.Context, from *store.Store, w io.Writer) error {
	archive := tar.NewWriter(w)
	err := t.Read(ctx, from, func(entry Entry, content io.WriterTo) error {
		if err := archive.WriteHeader(entry.Header()); err != nil {
			return err
		}
		_, err := content.WriteTo(archive)
		return err
	})
	if err != nil {
		return err
	}
	return archive.Close()
}

// Measure counts the files and symlinks, and adds up their sizes.
func (t Tree) Measure() (files int, size int64) {
	for _, entry := range t {
		size += entry.Size
		if entry.Type != Folder {
			files++
		}
	}
	return files, size
}

// Differences calls each for every path at which two trees differ in content or mode. An argument is nil if its tree lacks the path.
func Differences(before, after Tree, each func(before, after *Entry)) {
	for len(before) > 0 || len(after) > 0 {
		switch {
		case len(after) == 0 || len(before) > 0 && Compare(before[0].Path, after[0].Path) < 0:
			each(&before[0], nil)
			before = before[1:]
		case len(before) == 0 || before[0].Path != after[0].Path:
			each(nil, &after[0])
			after = after[1:]
		default:
			if a, b := &before[0], &after[0]; a.Type != b.Type || a.Mode != b.Mode || a.Target != b.Target || a.Digest != b.Digest {
				each(a, b)
			}
			before, after = before[1:], after[1:]
		}
	}
}

// Equal reports whether two trees have no Differences, and the same modification times.
func Equal(a, b Tree) bool {
	same := slices.EqualFunc(a, b, func(x, y Entry) bool { return x.Modified == y.Modified })
	Differences(a, b, func(_, _ *Entry) { same = false })
	return same
}
