// Package pages reaches guest memory inside a VMM's process. It reads and writes pages, finds the pages that were
// written, and makes the VMM map files.
package pages

import (
	"fmt"
	"io"
	"slices"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sparse"
)

// Size is the size of a page, on the host and in the guest.
const Size = 4096

// Region is a part of guest memory that is contiguous in the VMM. Its extent says where it lies in a memory file.
type Region struct {
	sparse.Extent
	Address uintptr `json:"address"`
}

// Mapping is guest memory inside a VMM: anonymous memory, with files mapped privately over parts of it.
// Its methods take and return offsets in a memory file.
type Mapping struct {
	PID int
	// Regions are sorted by offset.
	Regions []Region
}

// Contiguous returns the Mapping of a VMM that keeps guest memory in one piece.
func Contiguous(pid int, address uintptr, size int64) Mapping {
	return Mapping{pid, []Region{{sparse.Extent{Length: size}, address}}}
}

// locate returns the addresses of an extent, which may cross from one region into the next.
func (m Mapping) locate(extent sparse.Extent) (parts []Region, _ error) {
	missing := extent.Length
	for _, region := range m.Regions {
		if start, end := max(extent.Offset, region.Offset), min(extent.End(), region.End()); start < end {
			parts = append(parts, Region{sparse.Extent{Offset: start, Length: end - start}, region.Address + uintptr(start-region.Offset)})
			missing -= end - start
		}
	}
	if missing != 0 {
		return nil, fmt.Errorf("pages at %#x lie outside the guest's memory", extent.Offset)
	}
	return parts, nil
}

// ReadExtents fills data with the bytes of these extents, end to end.
func (m Mapping) ReadExtents(data []byte, extents []sparse.Extent) error {
	return m.transfer(data, extents, unix.ProcessVMReadv)
}

// WriteExtents is the reverse of ReadExtents. The pages become private.
func (m Mapping) WriteExtents(data []byte, extents []sparse.Extent) error {
	return m.transfer(data, extents, unix.ProcessVMWritev)
}

func (m Mapping) transfer(data []byte, extents []sparse.Extent, move func(int, []unix.Iovec, []unix.RemoteIovec, uint) (int, error)) error {
	// One call moves under 2 GiB, in at most IOV_MAX pieces.
	const maxBytes, maxPieces = 1 << 30, 1024
	for _, batch := range sparse.Batches(extents, maxBytes) {
		var pieces []unix.RemoteIovec
		for _, extent := range batch {
			parts, err := m.locate(extent)
			if err != nil {
				return err
			}
			for _, part := range parts {
				pieces = append(pieces, unix.RemoteIovec{Base: part.Address, Len: int(part.Length)})
			}
		}
		for remote := range slices.Chunk(pieces, maxPieces) {
			total := 0
			for _, piece := range remote {
				total += piece.Len
			}
			local := data[:total]
			moved, err := move(m.PID, []unix.Iovec{{Base: &local[0], Len: uint64(total)}}, remote, 0)
			if err == nil && moved != total {
				err = io.ErrUnexpectedEOF
			}
			if err != nil {
				return fmt.Errorf("reach the memory of process %d: %w", m.PID, err)
			}
			data = data[total:]
		}
	}
	return nil
}
