package ram

import (
	"bufio"
	"bytes"
	"context"
	"io"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm/pages"
)

// A large layer also stores short gaps between its changed pages, so that its runs become long enough to map.
// It spends at most half a byte on gaps for each changed byte beyond smallLayer.
const (
	maxGap     = 32 << 10
	smallLayer = 4 << 20
)

// layerWriter writes the pages of a layer, in rising order.
type layerWriter struct {
	output *bufio.Writer
	below  *Image
	runs   []run
	// freed holds the runs of zeros that lie beyond the pages written so far.
	freed []sparse.Extent
	// changedBytes and gapBytes add up to the size of the file so far.
	changedBytes, gapBytes int64
}

// writeLayer writes the layer that applies changes to the image below. It returns the layer's runs.
func writeLayer(ctx context.Context, output io.Writer, below *Image, changes Changes) ([]run, error) {
	w := &layerWriter{
		output: bufio.NewWriterSize(output, batchSize), below: below,
		freed: sparse.Intersect(sparse.Subtract(changes.Freed, changes.Written), below.extentsWhere(piece.isStored)),
	}
	buffer := buffers.Get().(*[batchSize]byte)
	defer buffers.Put(buffer)
	err := inBatches(changes.Source, changes.Written, func(current []byte, batch []sparse.Extent) error {
		earlier := buffer[:len(current)]
		if err := below.ReadExtents(earlier, batch); err != nil {
			return err
		}
		for _, extent := range batch {
			for offset := extent.Offset; offset < extent.End(); offset += pages.Size {
				if page := current[:pages.Size]; !bytes.Equal(page, earlier[:pages.Size]) {
					if err := w.addPage(offset, page); err != nil {
						return err
					}
				}
				current, earlier = current[pages.Size:], earlier[pages.Size:]
			}
		}
		return ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	w.addFreedBefore(below.size)
	if _, err := w.output.Write(appendTable(nil, w.runs)); err != nil {
		return nil, err
	}
	return w.runs, w.output.Flush()
}

func (w *layerWriter) addPage(offset int64, page []byte) error {
	w.addFreedBefore(offset)
	extent := sparse.Extent{Offset: offset, Length: pages.Size}
	if [pages.Size]byte(page) == [pages.Size]byte{} {
		w.addRun(run{extent, zeros})
		return nil
	}
	if err := w.fillGapBefore(offset); err != nil {
		return err
	}
	w.addRun(run{extent, w.changedBytes + w.gapBytes})
	w.changedBytes += pages.Size
	_, err := w.output.Write(page)
	return err
}

func (w *layerWriter) addFreedBefore(offset int64) {
	for ; len(w.freed) > 0 && w.freed[0].Offset < offset; w.freed = w.freed[1:] {
		w.addRun(run{w.freed[0], zeros})
	}
}

func (w *layerWriter) fillGapBefore(offset int64) error {
	if len(w.runs) == 0 {
		return nil
	}
	last := &w.runs[len(w.runs)-1]
	gap := sparse.Extent{Offset: last.End(), Length: offset - last.End()}
	if last.Position == zeros || gap.Length == 0 || gap.Length > maxGap || w.gapBytes+gap.Length > (w.changedBytes-smallLayer)/2 {
		return nil
	}
	last.Length, w.gapBytes = last.Length+gap.Length, w.gapBytes+gap.Length
	return inBatches(w.below, []sparse.Extent{gap}, func(data []byte, _ []sparse.Extent) error {
		_, err := w.output.Write(data)
		return err
	})
}

// addRun appends a run, or extends the last run if the two adjoin.
func (w *layerWriter) addRun(r run) {
	if last := len(w.runs) - 1; last >= 0 && w.runs[last].End() == r.Offset && (w.runs[last].Position == zeros) == (r.Position == zeros) {
		w.runs[last].Length += r.Length
		return
	}
	w.runs = append(w.runs, r)
}
