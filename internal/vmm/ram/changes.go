package ram

import (
	"os"
	"sync"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm/pages"
)

// Reader reads guest memory.
type Reader interface {
	// ReadExtents fills data with the bytes of these extents, end to end.
	ReadExtents(data []byte, extents []sparse.Extent) error
}

// Changes is what a guest may have done to its memory since its previous snapshot.
type Changes struct {
	// Written lists the pages to read from Source, sorted. Pages that turn out to be unchanged are not stored.
	Written []sparse.Extent
	Source  Reader
	// Freed lists the pages that the guest has given back, sorted. They are stored as zeros, unless Written has them too.
	Freed []sparse.Extent
}

// FromFiles returns the changes that sparse files hold at their own offsets, with each file covering the files before it.
// The pages in freed read as zeros, unless the last file has them.
func FromFiles(files []*os.File, freed []sparse.Extent) (Changes, error) {
	image := &Image{}
	for i, file := range files {
		extents, err := pages.InFile(file)
		if err != nil {
			return Changes{}, err
		}
		if i < len(files)-1 {
			extents = sparse.Subtract(extents, freed)
		}
		image.push(&layer{name: file.Name(), file: file, runs: inPlace(extents)})
	}
	return Changes{Written: image.extentsWhere(piece.isStored), Source: image, Freed: freed}, nil
}

// batchSize bounds the pages that the daemon holds at once.
const batchSize = 256 << 10

var buffers = sync.Pool{New: func() any { return new([batchSize]byte) }}

// inBatches reads these extents a few at a time, and calls use with each batch.
func inBatches(source Reader, extents []sparse.Extent, use func(data []byte, batch []sparse.Extent) error) error {
	buffer := buffers.Get().(*[batchSize]byte)
	defer buffers.Put(buffer)
	for _, batch := range sparse.Batches(extents, batchSize) {
		data := buffer[:sparse.Total(batch)]
		if err := source.ReadExtents(data, batch); err != nil {
			return err
		}
		if err := use(data, batch); err != nil {
			return err
		}
	}
	return nil
}
