package filetree

import (
	"cmp"
	"context"
	"io"
	"path"
	"sort"

	"mitos.run/mitos/internal/storage/store"
)

// Files reads any part of any file of a tree, straight from the store. It is not safe for concurrent use.
type Files struct {
	tree  Tree
	fetch func(store.ID) ([]byte, error)
	cache chunkCache
	err   error
}

// Files gives random access to the tree's files. To read whole files in order, Read is faster.
func (t Tree) Files(ctx context.Context, from *store.Store) *Files {
	return &Files{tree: t, fetch: func(id store.ID) ([]byte, error) { return from.Chunk(ctx, id) }}
}

// Open returns the regular file at a path, or nil if there is none. It follows no symlink.
func (f *Files) Open(name string) *io.SectionReader {
	entry := f.tree.Find(name)
	if entry == nil || entry.Type != File {
		return nil
	}
	return io.NewSectionReader(openFile{f, entry}, 0, entry.Size)
}

// List returns the paths of the entries directly inside a folder.
func (f *Files) List(folder string) (paths []string) {
	for _, entry := range f.tree.Subtree(folder) {
		if path.Dir(entry.Path) == folder {
			paths = append(paths, entry.Path)
		}
	}
	return paths
}

// Err returns the first failure to read the store. It tells a failed read from a file with bad content.
func (f *Files) Err() error { return f.err }

type openFile struct {
	files *Files
	entry *Entry
}

// ReadAt relies on io.SectionReader to keep the read within the file.
func (o openFile) ReadAt(p []byte, offset int64) (int, error) {
	clear(p)
	pieces := o.entry.Pieces
	first := sort.Search(len(pieces), func(i int) bool { return pieces[i].End() > offset })
	for _, piece := range pieces[first:] {
		if piece.Offset >= offset+int64(len(p)) {
			break
		}
		content, err := o.files.cache.piece(piece, func() ([]byte, error) { return o.files.fetch(piece.ID) })
		if err != nil {
			o.files.err = cmp.Or(o.files.err, err)
			return 0, err
		}
		copy(p[max(piece.Offset-offset, 0):], content[max(offset-piece.Offset, 0):])
	}
	return len(p), nil
}
