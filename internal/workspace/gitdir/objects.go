package gitdir

// This file reads git's objects, both loose and in packs. gitformat-pack(5) describes packs, their indexes and deltas.

import (
	"bufio"
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"encoding/hex"
	"io"
	"path"
	"sort"
	"strings"
)

const (
	// maxDecompressed bounds all that one Dir decompresses. Each object also counts as objectCost, so that tiny objects are bounded too.
	maxDecompressed = 2 << 30
	objectCost      = 4 << 10
	maxPacks        = 1000
	// maxDeltaDepth is the longest chain of deltas that git writes.
	maxDeltaDepth = 4095

	// An index of version 2 begins with this header. A table of 256 counts follows, and then the sorted ids.
	indexHeader = "\xfftOc\x00\x00\x00\x02"
	indexIDs    = int64(len(indexHeader)) + 256*4

	// These kinds of packed object are deltas. They name their base by its offset, or by its id.
	offsetDelta = 6
	idDelta     = 7
)

type pack struct {
	index, data *io.SectionReader
	count       int64
}

func (d *Dir) openPacks() {
	for _, name := range d.files.List(path.Join(d.path, "objects/pack")) {
		stem, isIndex := strings.CutSuffix(name, ".idx")
		p := pack{index: d.files.Open(name), data: d.files.Open(stem + ".pack")}
		if isIndex && p.index != nil && p.data != nil && len(d.packs) < maxPacks && string(p.indexBytes(0, len(indexHeader))) == indexHeader {
			p.count = int64(binary.BigEndian.Uint32(p.indexBytes(indexIDs-4, 4)))
			d.packs = append(d.packs, p)
		}
	}
}

// indexBytes reads a part of the index. What cannot be read is zeros.
func (p pack) indexBytes(offset int64, size int) []byte {
	content := make([]byte, size)
	_, _ = p.index.ReadAt(content, offset)
	return content
}

// find returns an object's offset in the pack.
func (p pack) find(id []byte) (offset int64, found bool) {
	at, found := sort.Find(int(p.count), func(i int) int { return bytes.Compare(id, p.indexBytes(indexIDs+int64(i)*idSize, idSize)) })
	if !found {
		return 0, false
	}
	// After the ids come a checksum for each object, then the offsets, and then a table of the offsets that need over 31 bits.
	offsets := indexIDs + p.count*(idSize+4)
	offset = int64(binary.BigEndian.Uint32(p.indexBytes(offsets+int64(at)*4, 4)))
	if offset >= 1<<31 {
		offset = int64(binary.BigEndian.Uint64(p.indexBytes(offsets+p.count*4+(offset-1<<31)*8, 8)))
	}
	return offset, true
}

// object returns an object's content. depth is how many deltas are waiting for it.
func (d *Dir) object(id string, depth int) ([]byte, error) {
	binaryID, err := hex.DecodeString(id)
	if err != nil || len(binaryID) != idSize || d.budget < 0 {
		return nil, errUnreadable
	}
	if loose := d.files.Open(path.Join(d.path, "objects", id[:2], id[2:])); loose != nil {
		stored, err := d.decompress(loose)
		_, content, _ := bytes.Cut(stored, []byte{0}) // its type and size come first
		return content, err
	}
	for _, p := range d.packs {
		if offset, found := p.find(binaryID); found {
			return d.packed(p, offset, depth)
		}
	}
	return nil, errUnreadable
}

// packed returns the content of the object at an offset of a pack.
func (d *Dir) packed(p pack, offset int64, depth int) ([]byte, error) {
	d.budget -= objectCost
	if offset <= 0 || offset >= p.data.Size() || depth > maxDeltaDepth || d.budget < 0 {
		return nil, errUnreadable
	}
	r := bufio.NewReader(io.NewSectionReader(p.data, offset, p.data.Size()-offset))
	// The object begins with a varint, which holds its kind and its size.
	header, err := binary.ReadUvarint(r)
	if err != nil {
		return nil, errUnreadable
	}
	var base []byte
	switch kind := header >> 4 & 7; kind {
	case offsetDelta:
		base, err = d.packed(p, offset-readDistance(r), depth+1)
	case idDelta:
		id, _ := r.Peek(idSize)
		base, err = d.object(hex.EncodeToString(id), depth+1)
		_, _ = r.Discard(idSize)
	default:
		return d.decompress(r)
	}
	if err != nil {
		return nil, err
	}
	delta, err := d.decompress(r)
	if err != nil {
		return nil, err
	}
	content, err := applyDelta(base, delta)
	d.budget -= int64(len(content))
	return content, err
}

// readDistance reads how far before a delta its base lies.
func readDistance(r io.ByteReader) int64 {
	distance := int64(-1)
	for range binary.MaxVarintLen64 {
		b, _ := r.ReadByte()
		distance = (distance+1)<<7 | int64(b&0x7f)
		if b < 0x80 {
			break
		}
	}
	return distance
}

func (d *Dir) decompress(r io.Reader) ([]byte, error) {
	d.budget -= objectCost
	z, err := zlib.NewReader(r)
	if err != nil || d.budget < 0 {
		return nil, errUnreadable
	}
	content, err := io.ReadAll(io.LimitReader(z, maxFile+1))
	d.budget -= int64(len(content))
	if err != nil || len(content) > maxFile {
		return nil, errUnreadable
	}
	return content, nil
}

// applyDelta builds an object from instructions that each copy a part of base, or insert new bytes.
func applyDelta(base, delta []byte) (content []byte, _ error) {
	r := bytes.NewBuffer(delta)
	_, _ = binary.ReadUvarint(r) // the size of base
	size, err := binary.ReadUvarint(r)
	if err != nil || size > maxFile {
		return nil, errUnreadable
	}
	for r.Len() > 0 && uint64(len(content)) < size {
		instruction, _ := r.ReadByte()
		if instruction < 0x80 {
			content = append(content, r.Next(int(instruction))...)
			continue
		}
		// The low bits say which of the offset's four bytes and the length's three bytes follow. The others are zero.
		var operands [8]byte
		for bit := range 7 {
			if instruction>>bit&1 == 1 {
				operands[bit], _ = r.ReadByte()
			}
		}
		start, length := int64(binary.LittleEndian.Uint32(operands[:4])), int64(binary.LittleEndian.Uint32(operands[4:]))
		if length == 0 {
			length = 1 << 16
		}
		if start+length > int64(len(base)) {
			return nil, errUnreadable
		}
		content = append(content, base[start:start+length]...)
	}
	if uint64(len(content)) != size {
		return nil, errUnreadable
	}
	return content, nil
}
