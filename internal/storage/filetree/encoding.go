package filetree

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"path"
	"strings"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/jsonfile"
)

// A tree is stored as two files of a manifest. docs/formats.md gives their layout.
const (
	listingFile = "listing"
	indexFile   = "index"

	listingVersion = 1
)

// Save stores the tree's listing and index. A manifest with the returned files keeps all of the tree's chunks.
func (t Tree) Save(w *store.Writer) (map[string]store.File, error) {
	listing, index := []byte{listingVersion}, []byte{}
	var previous store.ID
	number := func(values ...int64) {
		for _, value := range values {
			listing = binary.AppendVarint(listing, value)
		}
	}
	text := func(value string) {
		number(int64(len(value)))
		listing = append(listing, value...)
	}
	for _, e := range t {
		text(e.Path)
		number(int64(e.Type), int64(e.Mode), e.Modified)
		text(e.Target)
		if e.Type != File {
			continue
		}
		listing = append(listing, e.Digest[:]...)
		number(e.Size, int64(len(e.Pieces)))
		for _, piece := range e.Pieces {
			// A piece says only whether to move on to the index's next ID. With positions instead, one change would alter the rest of the listing.
			advance := int64(0)
			if piece.ID != previous {
				advance, previous, index = 1, piece.ID, append(index, piece.ID[:]...)
			}
			number(advance, int64(piece.Skip), int64(piece.Length), piece.Offset)
		}
	}
	listed, err := w.AddStream(bytes.NewReader(listing))
	if err != nil {
		return nil, err
	}
	indexed, err := w.AddStream(bytes.NewReader(index))
	indexed.Index = true
	return map[string]store.File{listingFile: listed, indexFile: indexed}, err
}

// Load reads a tree from the files that Save returned.
func Load(ctx context.Context, from *store.Store, files map[string]store.File) (Tree, error) {
	listing, err := from.ReadAll(ctx, files[listingFile])
	if err != nil {
		return nil, err
	}
	index, err := from.ReadIndex(ctx, files[indexFile])
	if err != nil {
		return nil, err
	}
	return decode(listing, index)
}

// decode trusts nothing in a listing, which may come from another node. It accepts only a tree that a Builder could have made.
func decode(listing []byte, index []store.ID) (t Tree, _ error) {
	if len(listing) > 0 && listing[0] > listingVersion {
		return nil, fmt.Errorf("a listing of format %d was %w", listing[0], jsonfile.ErrNewer)
	}
	d := decoder{rest: listing, index: index, broken: len(listing) == 0 || listing[0] == 0}
	folders, size := []string{"."}, int64(0)
	for d.bytes(1); len(d.rest) > 0 && !d.broken; {
		e := d.entry()
		for !Within(e.Path, folders[len(folders)-1]) {
			folders = folders[:len(folders)-1]
		}
		placed := path.Dir(e.Path) == folders[len(folders)-1] && (len(t) == 0 || Compare(t[len(t)-1].Path, e.Path) < 0)
		d.broken = d.broken || !placed || !e.valid() || len(t) == MaxEntries || e.Size > MaxBytes-size
		t, size = append(t, e), size+e.Size
		if e.Type == Folder {
			folders = append(folders, e.Path)
		}
	}
	if d.broken {
		return nil, fmt.Errorf("the listing is %w", store.ErrCorrupt)
	}
	return t, nil
}

// valid checks only the last element of the path. The rest is the path of an earlier entry, which has been checked.
func (e Entry) valid() bool {
	name := path.Base(e.Path)
	named := e.Path == path.Clean(e.Path) && len(e.Path) <= MaxPath && len(name) <= maxName && name != "." && name != ".." && !strings.ContainsRune(name, 0)
	typed := e.Type == Symlink && e.Target != "" || (e.Type == File || e.Type == Folder) && e.Target == ""
	return named && typed && len(e.Target) <= MaxPath && e.Mode <= 0o7777 && e.Size >= 0
}

// decoder reads a listing. After any malformed field it sets broken, and what it returns means nothing.
type decoder struct {
	rest []byte
	// index holds the chunk IDs that follow current.
	index   []store.ID
	current store.ID
	pieces  int
	broken  bool
}

func (d *decoder) entry() Entry {
	e := Entry{Path: d.text(), Type: Type(d.number()), Mode: uint32(d.number()), Modified: d.number(), Target: d.text()}
	if e.Type != File {
		return e
	}
	copy(e.Digest[:], d.bytes(int64(len(e.Digest))))
	e.Size = d.number()
	for left, end := d.number(), int64(0); left > 0 && !d.broken; left-- {
		if advance := d.number() != 0; advance && len(d.index) > 0 {
			d.current, d.index = d.index[0], d.index[1:]
		}
		piece := Piece{Skip: int(d.number()), Ref: store.Ref{ID: d.current, Length: int(d.number()), Offset: d.number()}}
		inChunk := piece.Skip >= 0 && piece.Length > 0 && max(piece.Skip, piece.Length) <= store.MaxChunk
		inFile := piece.Offset >= end && piece.Offset <= e.Size && int64(piece.Length) <= e.Size-piece.Offset
		d.pieces++
		d.broken = d.broken || !inChunk || !inFile || d.pieces > maxPieces
		e.Pieces, end = append(e.Pieces, piece), piece.End()
	}
	return e
}

func (d *decoder) number() int64 {
	value, size := binary.Varint(d.rest)
	d.rest, d.broken = d.rest[max(size, 0):], d.broken || size <= 0
	return value
}

func (d *decoder) bytes(count int64) (taken []byte) {
	if d.broken = d.broken || count < 0 || count > int64(len(d.rest)); !d.broken {
		taken, d.rest = d.rest[:count], d.rest[count:]
	}
	return taken
}

func (d *decoder) text() string { return string(d.bytes(d.number())) }
