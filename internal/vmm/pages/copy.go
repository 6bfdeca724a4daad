package pages

import (
	"fmt"
	"os"
	"sort"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sparse"
)

// Copy holds pages that were read from a paused guest. They lie outside the Go heap, so Close gives the memory straight back.
type Copy struct {
	buffer  []byte
	extents []sparse.Extent
	// positions holds the place of each extent in the buffer.
	positions []int64
}

// NewCopy returns an empty Copy that already has memory for room bytes, so that filling it is quick.
func NewCopy(room int64) (*Copy, error) {
	c := &Copy{}
	return c, c.reserve(room)
}

func (c *Copy) reserve(room int64) (err error) {
	if room > int64(len(c.buffer)) {
		c.Close()
		c.buffer, err = unix.Mmap(-1, 0, int(room), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE)
	}
	return os.NewSyscallError("mmap", err)
}

// Fill replaces the contents with these sorted extents of a mapping.
func (c *Copy) Fill(from Mapping, extents []sparse.Extent) error {
	if err := c.reserve(sparse.Total(extents)); err != nil {
		return err
	}
	c.extents, c.positions = extents, make([]int64, len(extents))
	for i := 1; i < len(extents); i++ {
		c.positions[i] = c.positions[i-1] + extents[i-1].Length
	}
	return from.ReadExtents(c.buffer, extents)
}

// Extents lists the pages that the Copy holds.
func (c *Copy) Extents() []sparse.Extent { return c.extents }

// ReadExtents fills data with the bytes of these extents, end to end. Each must lie within an extent that was copied.
func (c *Copy) ReadExtents(data []byte, extents []sparse.Extent) error {
	for _, wanted := range extents {
		i := sort.Search(len(c.extents), func(i int) bool { return c.extents[i].End() >= wanted.End() })
		if i == len(c.extents) || c.extents[i].Offset > wanted.Offset {
			return fmt.Errorf("the pages at %#x were not copied", wanted.Offset)
		}
		start := c.positions[i] + wanted.Offset - c.extents[i].Offset
		data = data[copy(data, c.buffer[start:start+wanted.Length]):]
	}
	return nil
}

// Close frees the pages.
func (c *Copy) Close() {
	if c.buffer != nil {
		_ = unix.Munmap(c.buffer)
	}
	*c = Copy{}
}
