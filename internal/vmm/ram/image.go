package ram

import (
	"fmt"
	"io"
	"os"
	"sort"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
)

// Image is guest memory at one instant, read from a base and the layers over it.
type Image struct {
	size int64
	// layers begins with the base.
	layers []*layer
	// visible holds the parts of runs that no higher layer covers, sorted. All other memory is zeros.
	visible []piece
}

// piece is a part of one of a layer's runs.
type piece struct {
	run
	layer *layer
	// index is the position of the whole run in the layer's list of runs.
	index int
}

// Open opens the memory of a saved state.
func Open(state vmm.State) (*Image, error) { return openWithBase(state, state.Path(vmm.MemoryFile)) }

func openWithBase(state vmm.State, basePath string) (*Image, error) {
	image := &Image{size: state.Shape.MemoryBytes()}
	for _, name := range state.MemoryFiles() {
		path := state.Path(name)
		if name == vmm.MemoryFile {
			path = basePath
		}
		file, err := os.Open(path)
		if err != nil {
			image.Close()
			return nil, err
		}
		// Nothing maps a file in the vault: it would stay in the daemon's memory, and count against no VM's limit.
		l := &layer{name: name, file: file, mappable: state.Vault[name] == nil && name != vmm.DeltaFile}
		if l.runs, err = readRuns(l, state); err != nil {
			file.Close()
			image.Close()
			return nil, fmt.Errorf("%s is damaged: %w", path, err)
		}
		image.push(l)
	}
	return image, nil
}

func readRuns(l *layer, state vmm.State) ([]run, error) {
	fileSize, err := l.file.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	memorySize, extents := state.Shape.MemoryBytes(), state.Upper
	switch l.name {
	case vmm.MemoryFile:
		if extents, err = pages.InFile(l.file); err != nil {
			return nil, err
		}
		fallthrough
	case vmm.UpperFile:
		if fileSize != memorySize {
			return nil, fmt.Errorf("it has %d bytes, and the guest %d", fileSize, memorySize)
		}
		runs := inPlace(extents)
		return runs, checkRuns(runs, memorySize)
	case vmm.DeltaFile:
		return readDeltaTable(l.file, fileSize, memorySize)
	}
	return readTable(l.file, fileSize, memorySize)
}

// push lays a layer over the image.
func (im *Image) push(l *layer) {
	below, visible := im.visible, make([]piece, 0, len(im.visible)+2*len(l.runs))
	for index, r := range l.runs {
		for len(below) > 0 && below[0].Offset < r.End() {
			lower := below[0]
			if lower.Offset < r.Offset {
				visible = append(visible, lower.between(lower.Offset, min(lower.End(), r.Offset)))
			}
			if lower.End() > r.End() {
				below[0] = lower.between(r.End(), lower.End())
				break
			}
			below = below[1:]
		}
		visible = append(visible, piece{r, l, index})
	}
	visible = append(visible, below...)
	im.layers, im.visible = append(im.layers, l), visible
}

func (p piece) between(start, end int64) piece {
	p.run = p.part(sparse.Extent{Offset: start, Length: end - start})
	return p
}

// Close closes the files.
func (im *Image) Close() {
	for _, l := range im.layers {
		l.file.Close()
	}
}

// extentsWhere lists the visible pieces that match.
func (im *Image) extentsWhere(match func(piece) bool) (extents []sparse.Extent) {
	for _, p := range im.visible {
		if match(p) {
			extents = append(extents, p.Extent)
		}
	}
	return sparse.Union(extents)
}

func (p piece) isStored() bool { return p.Position != zeros }

// ReadExtents fills data with the bytes of these extents, end to end.
func (im *Image) ReadExtents(data []byte, extents []sparse.Extent) error {
	clear(data[:sparse.Total(extents)])
	for _, wanted := range extents {
		first := sort.Search(len(im.visible), func(i int) bool { return im.visible[i].End() > wanted.Offset })
		for _, p := range im.visible[first:] {
			if p.Offset >= wanted.End() {
				break
			}
			if !p.isStored() {
				continue
			}
			p = p.between(max(p.Offset, wanted.Offset), min(p.End(), wanted.End()))
			if _, err := p.layer.file.ReadAt(data[p.Offset-wanted.Offset:][:p.Length], p.Position); err != nil {
				return fmt.Errorf("read %s: %w", p.layer.name, err)
			}
		}
		data = data[wanted.Length:]
	}
	return nil
}

// Flatten writes the whole image into an empty file, which gets holes wherever the image stores nothing.
func (im *Image) Flatten(file *os.File) error {
	return im.writeInPlace(file, im.extentsWhere(piece.isStored))
}

// CopyVault writes into an empty file the pages that come from the vault, at their own offsets. The rest is holes.
func (im *Image) CopyVault(file *os.File) error {
	return im.writeInPlace(file, im.extentsWhere(func(p piece) bool { return !p.layer.mappable }))
}

func (im *Image) writeInPlace(file *os.File, extents []sparse.Extent) error {
	if err := file.Truncate(im.size); err != nil {
		return err
	}
	return inBatches(im, extents, func(data []byte, batch []sparse.Extent) error {
		for _, extent := range batch {
			if _, err := file.WriteAt(data[:extent.Length], extent.Offset); err != nil {
				return err
			}
			data = data[extent.Length:]
		}
		return nil
	})
}
