package filetree

import (
	"archive/tar"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
)

// Files smaller than smallFile are bundled into shared chunks of about bundleSize, so that a tree of many small files needs few objects.
const (
	smallFile  = 256 << 10
	bundleSize = 512 << 10
)

// Builder makes a tree out of entries that it does not trust.
type Builder struct {
	writer  *store.Writer
	entries map[string]*Entry
	// base is the tree given to Begin. cleared holds the paths of base that were removed.
	base    Tree
	cleared map[string]bool
	// bytes and names count the content and the paths of everything added, including entries that were replaced later.
	bytes, names int64

	// stored maps a small file's digest to its pieces, so that equal files are stored once.
	stored map[store.ID][]Piece
	// bundle is the chunk being filled, and bundled holds its pieces. They get their chunk ID when the bundle is closed.
	bundle  []byte
	bundled []*Piece
}

// NewBuilder returns an empty Builder that stores file contents through w.
func NewBuilder(w *store.Writer) *Builder {
	return &Builder{writer: w, entries: map[string]*Entry{}, stored: map[store.ID][]Piece{}}
}

// Begin starts the new tree from a stored tree. Files that stay unchanged share its chunks.
func (b *Builder) Begin(base Tree) {
	b.base, b.cleared, b.entries = base, map[string]bool{}, make(map[string]*Entry, len(base))
	for i, entry := range base {
		b.entries[entry.Path] = &base[i]
		if entry.Type == File && entry.Size < smallFile {
			b.stored[entry.Digest] = entry.Pieces
		}
	}
}

// Remove removes a clean path, and all that the base tree has below it.
func (b *Builder) Remove(name string) error {
	b.names += int64(len(name) + 16)
	if b.names > maxListing {
		return refuse("there are too many files")
	}
	delete(b.entries, name)
	if !b.cleared[name] {
		for _, gone := range b.base.Subtree(name) {
			delete(b.entries, gone.Path)
			b.cleared[gone.Path] = true
		}
	}
	return nil
}

// DropNewFiles removes the files whose path matches, unless the base tree has that path too.
func (b *Builder) DropNewFiles(matches func(path string) bool) {
	maps.DeleteFunc(b.entries, func(name string, entry *Entry) bool {
		return entry.Type == File && matches(name) && b.base.Find(name) == nil
	})
}

func refuse(format string, args ...any) error {
	return api.Invalid("files", fmt.Sprintf(format, args...), fmt.Sprintf("Give at most %d files, folders and links, with relative names and %d GiB in all.", MaxEntries, MaxBytes>>30))
}

// AddTar adds all that an archive holds. A hard link becomes a file of the same content. Devices and pipes are left out.
func (b *Builder) AddTar(r io.Reader) error {
	for archive := tar.NewReader(r); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			err = b.Add(header, archive)
		}
		if errors.Is(err, tar.ErrHeader) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, tar.ErrFieldTooLong) {
			return api.Invalid("archive", err.Error(), "Send a whole tar archive, without compression.")
		} else if err != nil {
			return err
		}
	}
}

// CleanPath refuses a path that could lead outside a tree, or that no filesystem would take.
func CleanPath(name string) (string, error) {
	clean := path.Clean(name)
	tooLong := func(part string) bool { return len(part) > maxName }
	if !filepath.IsLocal(name) || strings.ContainsRune(clean, 0) || len(clean) > MaxPath || slices.ContainsFunc(strings.Split(clean, "/"), tooLong) {
		return "", refuse("%.200q leads outside the folder, or is too long", name)
	}
	return clean, nil
}

// Add adds one entry, replacing any entry at its path.
func (b *Builder) Add(header *tar.Header, content io.Reader) error {
	if header.Typeflag == tar.TypeXGlobalHeader {
		return nil
	}
	name, err := CleanPath(header.Name)
	if err != nil || name == "." {
		return err
	}
	name = strings.Clone(name) // a substring would keep the whole tar header in memory
	entry := &Entry{Path: name, Type: Type(header.Typeflag), Mode: uint32(header.Mode & 0o7777), Modified: header.ModTime.UnixNano()}
	switch header.Typeflag {
	case tar.TypeDir:
	case tar.TypeSymlink:
		entry.Target, entry.Mode = strings.Clone(header.Linkname), 0o777
		if entry.Target == "" || len(entry.Target) > MaxPath || strings.ContainsRune(entry.Target, 0) {
			return refuse("the link %.200q has no target, or a target that no filesystem accepts", name)
		}
	case tar.TypeLink:
		original := b.entries[path.Clean(header.Linkname)]
		if original == nil || original.Type == Folder {
			return refuse("%.200q is a hard link to a file that is not in the archive", name)
		}
		*entry, entry.Path = *original, name
	case tar.TypeReg, tar.TypeGNUSparse:
		entry.Type, entry.Size = File, header.Size
	default:
		return nil
	}
	if err := b.put(entry); err != nil || entry.Type != File || header.Typeflag == tar.TypeLink {
		return err
	}
	return b.store(entry, content)
}

// put adds an entry within the tree's limits, and creates its parent folders if they are missing.
func (b *Builder) put(entry *Entry) error {
	b.names += int64(len(entry.Path) + len(entry.Target) + 16)
	if entry.Size > MaxBytes-b.bytes || b.names > maxListing || len(b.entries) >= MaxEntries && b.entries[entry.Path] == nil {
		return refuse("there are too many files, or they are too large")
	}
	b.entries[entry.Path], b.bytes = entry, b.bytes+entry.Size
	switch parent := path.Dir(entry.Path); {
	case parent == ".":
	case b.entries[parent] == nil:
		return b.put(&Entry{Path: parent, Type: Folder, Mode: 0o755, Modified: entry.Modified})
	case b.entries[parent].Type != Folder:
		return refuse("%.200q lies below something that is not a folder", entry.Path)
	}
	return nil
}

// store writes a file's content to the chunk store, and fills in the entry's digest and pieces.
func (b *Builder) store(entry *Entry, content io.Reader) error {
	if entry.Size >= smallFile {
		digest := sha256.New()
		file, err := b.writer.AddStream(io.TeeReader(content, digest))
		for _, ref := range file.Chunks {
			entry.Pieces = append(entry.Pieces, Piece{Ref: ref})
		}
		digest.Sum(entry.Digest[:0])
		return err
	}
	start := len(b.bundle)
	b.bundle = slices.Grow(b.bundle, int(entry.Size))[:start+int(entry.Size)]
	if _, err := io.ReadFull(content, b.bundle[start:]); err != nil {
		return err
	}
	entry.Digest = store.Sum(b.bundle[start:])
	if entry.Pieces = b.stored[entry.Digest]; entry.Pieces != nil || entry.Size == 0 {
		b.bundle = b.bundle[:start]
		return nil
	}
	entry.Pieces = []Piece{{Ref: store.Ref{Length: int(entry.Size)}, Skip: start}}
	b.stored[entry.Digest], b.bundled = entry.Pieces, append(b.bundled, &entry.Pieces[0])
	// A file's digest decides whether the bundle ends after it. So adding one file does not shift every later bundle.
	if chance := int64(entry.Digest[0])<<8 | int64(entry.Digest[1]); chance < entry.Size<<16/bundleSize || len(b.bundle) > store.MaxChunk-smallFile {
		return b.closeBundle()
	}
	return nil
}

func (b *Builder) closeBundle() error {
	if len(b.bundle) == 0 {
		return nil
	}
	id, err := b.writer.Add(b.bundle)
	for _, piece := range b.bundled {
		piece.ID = id
	}
	b.bundle, b.bundled = b.bundle[:0], nil
	return err
}

// Tree returns the finished tree. It leaves out entries whose folder was removed, or replaced by something other than a folder.
func (b *Builder) Tree() (Tree, error) {
	err := b.closeBundle()
	tree, folders, names := make(Tree, 0, len(b.entries)), []string{"."}, 0
	for _, name := range slices.SortedFunc(maps.Keys(b.entries), Compare) {
		for !Within(name, folders[len(folders)-1]) {
			folders = folders[:len(folders)-1]
		}
		if entry := b.entries[name]; path.Dir(name) == folders[len(folders)-1] {
			tree, names = append(tree, *entry), names+len(name)+len(entry.Target)
			if entry.Type == Folder {
				folders = append(folders, name)
			}
		}
	}
	if _, size := tree.Measure(); size > MaxBytes || names > maxListing {
		return nil, refuse("the files are too large in total")
	}
	return tree, err
}
