// Package ram stores guest memory as a base file and layers of changed pages, for every driver.
//
// A snapshot adds a layer, and shares all lower layers by hard link. A restore maps those files into the VMM, so guests
// share them in the host's page cache too. docs/formats.md describes the files.
package ram

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm/pages"
)

// zeros is the position of a run that has no bytes in its file.
const zeros = -1

// run is a range of guest memory that a layer replaces.
type run struct {
	sparse.Extent
	// Position is where its bytes begin in the layer's file, or zeros.
	Position int64
}

// part returns the run's share of an extent that lies within it.
func (r run) part(extent sparse.Extent) run {
	if r.Position == zeros {
		return run{extent, zeros}
	}
	return run{extent, r.Position + extent.Offset - r.Offset}
}

// layer is an open file of pages.
type layer struct {
	name string
	file *os.File
	// runs are sorted, and do not overlap.
	runs []run
	// mappable is false if the pages can only be copied into a VMM.
	mappable bool
}

// storedBytes returns the size of the layer's pages.
func (l *layer) storedBytes() (total int64) {
	for _, r := range l.runs {
		if r.Position != zeros {
			total += r.Length
		}
	}
	return total
}

// A layer's file is its pages, then a table of its runs, then the number of runs.
const runSize, countSize = 24, 8

func appendTable(data []byte, runs []run) []byte {
	for _, r := range runs {
		for _, field := range []int64{r.Offset, r.Length, r.Position} {
			data = binary.LittleEndian.AppendUint64(data, uint64(field))
		}
	}
	return binary.LittleEndian.AppendUint64(data, uint64(len(runs)))
}

// readTable trusts nothing in the file, which may come from another node.
func readTable(file io.ReaderAt, fileSize, memorySize int64) ([]run, error) {
	var last [countSize]byte
	if _, err := file.ReadAt(last[:], fileSize-countSize); err != nil {
		return nil, err
	}
	count := binary.LittleEndian.Uint64(last[:])
	if count > uint64(min(memorySize/pages.Size, (fileSize-countSize)/runSize)) {
		return nil, errors.New("impossible number of runs")
	}
	table := make([]byte, count*runSize)
	tableStart := fileSize - countSize - int64(len(table))
	if _, err := file.ReadAt(table, tableStart); err != nil {
		return nil, err
	}
	field := func(i int) int64 { return int64(binary.LittleEndian.Uint64(table[8*i:])) }
	runs, position := make([]run, count), int64(0)
	for i := range runs {
		runs[i] = run{sparse.Extent{Offset: field(3 * i), Length: field(3*i + 1)}, field(3*i + 2)}
		if runs[i].Position == position {
			position += runs[i].Length
		} else if runs[i].Position != zeros {
			return nil, errors.New("a run is out of place")
		}
	}
	if position != tableStart {
		return nil, errors.New("wrong size")
	}
	return runs, checkRuns(runs, memorySize)
}

// readDeltaTable reads a vmm.DeltaFile: a count, an offset and a length for each run, and then the pages.
func readDeltaTable(file io.ReaderAt, fileSize, memorySize int64) ([]run, error) {
	header := bufio.NewReader(io.NewSectionReader(file, 0, fileSize))
	var count int64
	if err := binary.Read(header, binary.LittleEndian, &count); err != nil {
		return nil, err
	}
	if count < 0 || count > min(fileSize, memorySize)/pages.Size {
		return nil, errors.New("impossible number of runs")
	}
	extents := make([]sparse.Extent, count)
	if err := binary.Read(header, binary.LittleEndian, extents); err != nil {
		return nil, err
	}
	runs, position := make([]run, count), 8+16*count
	for i, extent := range extents {
		runs[i], position = run{extent, position}, position+extent.Length
	}
	if position != fileSize {
		return nil, errors.New("wrong size")
	}
	return runs, checkRuns(runs, memorySize)
}

// inPlace returns the runs of a sparse file that has each page at its own offset.
func inPlace(extents []sparse.Extent) []run {
	runs := make([]run, len(extents))
	for i, extent := range extents {
		runs[i] = run{extent, extent.Offset}
	}
	return runs
}

func checkRuns(runs []run, memorySize int64) error {
	var end int64
	for _, r := range runs {
		if r.Offset < end || r.Length <= 0 || r.Offset > memorySize-r.Length || (r.Offset|r.Length)%pages.Size != 0 {
			return fmt.Errorf("impossible run at %#x", r.Offset)
		}
		end = r.End()
	}
	return nil
}
