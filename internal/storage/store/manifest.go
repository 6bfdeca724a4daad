package store

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/util/bounded"
	"mitos.run/mitos/internal/util/jsonfile"
)

// Version is the format of the manifests that this release writes. It reads every earlier format too.
const Version = 1

const (
	maxMeta       = 16 << 20
	maxMetaValues = 1_000_000
)

// Manifest is a set of files made of chunks. It keeps those chunks in the store.
type Manifest struct {
	Version int `json:"version"`
	// Meta is JSON that belongs to the manifest's writer. The store does not interpret it.
	Meta  json.RawMessage `json:"meta,omitempty"`
	Files map[string]File `json:"files,omitempty"`
	// Partial says that some of the chunks may be missing, for instance while they are being fetched.
	Partial bool `json:"partial,omitempty"`
}

// File is one file of a manifest. It is zeros wherever it has no chunk.
type File struct {
	Size   int64 `json:"size"`
	Chunks []Ref `json:"chunks,omitempty"`
	// Index says that the file's content is a list of IDs. The manifest keeps those chunks too.
	Index bool `json:"index,omitempty"`
}

// Ref places a chunk in a file.
type Ref struct {
	ID     ID    `json:"id"`
	Offset int64 `json:"offset"`
	Length int   `json:"length"`
}

// End returns the offset after the chunk.
func (r Ref) End() int64 { return r.Offset + int64(r.Length) }

// Digest changes whenever the file does.
func (f File) Digest() ID { return SumOf(f) }

// Bytes returns the size of the file's chunks.
func (f File) Bytes() (total int64) {
	for _, ref := range f.Chunks {
		total += int64(ref.Length)
	}
	return total
}

// SumOf returns a digest of values that marshal as JSON.
func SumOf(values ...any) ID {
	text, err := json.Marshal(values)
	if err != nil {
		panic(err) // only a mistake in the program can cause that
	}
	return Sum(text)
}

// IDs lists each chunk of the files once, ordered by file name and then by offset.
func (m Manifest) IDs() (ids []ID) {
	seen := map[ID]bool{}
	for _, name := range slices.Sorted(maps.Keys(m.Files)) {
		for _, ref := range m.Files[name].Chunks {
			if !seen[ref.ID] {
				ids, seen[ref.ID] = append(ids, ref.ID), true
			}
		}
	}
	return ids
}

// Encode returns the manifest in the form in which it is stored and moved.
func (m Manifest) Encode() ([]byte, error) {
	m.Version = Version
	text, err := json.Marshal(m)
	if len(text) > backend.MaxObject || len(m.Meta) > maxMeta {
		return nil, fmt.Errorf("the manifest would be over %d MiB, or its description over %d", backend.MaxObject>>20, maxMeta>>20)
	}
	return Compress(text), err
}

// DecodeManifest reads what Encode returned. It trusts nothing in its input.
func DecodeManifest(encoded []byte) (m Manifest, _ error) {
	text, err := Expand(encoded, backend.MaxObject)
	if err != nil {
		return m, err
	}
	if tooDense(text) {
		return m, fmt.Errorf("%w: it has too many entries for its size, or nests too deeply", ErrCorrupt)
	} else if err := jsonfile.Decode(text, Version, &m); err != nil {
		return m, err
	} else if len(m.Meta) > maxMeta || bounded.CheckJSON(m.Meta, maxMetaValues) != nil {
		return m, fmt.Errorf("%w: its description is over %d MiB, or %d values", ErrCorrupt, maxMeta>>20, maxMetaValues)
	}
	for name, file := range m.Files {
		end := int64(0)
		for _, ref := range file.Chunks {
			if ref.Offset < end || ref.Offset > file.Size || int64(ref.Length) > file.Size-ref.Offset || ref.Length < 1 || ref.Length > MaxChunk {
				return m, fmt.Errorf("%w: the chunks of %.80q overlap, or lie outside it", ErrCorrupt, name)
			}
			end = ref.End()
		}
		if file.Size < 0 {
			return m, fmt.Errorf("%w: %.80q has a negative size", ErrCorrupt, name)
		}
	}
	return m, nil
}

// tooDense reports whether JSON has more files and chunks than a real manifest of its size could have.
// A real chunk takes a hundred bytes of text. Empty entries would take far more memory to decode than their text does.
func tooDense(text []byte) bool {
	const filesDepth = 2
	room := len(text)/64 + maxMeta/64
	for depth, inArray := range bounded.Values(text) {
		if inArray || depth <= filesDepth {
			room--
		}
		if room < 0 || depth > bounded.MaxDepth {
			return true
		}
	}
	return false
}
