package pages

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sparse"
)

// mapBase maps a new base of ones privately, as a VMM would.
func mapBase(t *testing.T, pages int) (Mapping, []byte) {
	base, err := os.Create(filepath.Join(t.TempDir(), "base"))
	require.NoError(t, err)
	_, err = base.Write(bytes.Repeat([]byte{1}, pages*Size))
	require.NoError(t, err)
	memory, err := unix.Mmap(int(base.Fd()), 0, pages*Size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE)
	require.NoError(t, err)
	t.Cleanup(func() { _ = unix.Munmap(memory); base.Close() })
	return Contiguous(os.Getpid(), uintptr(unsafe.Pointer(&memory[0])), int64(len(memory))), memory
}

func TestBothScansFindExactlyTheWrittenPages(t *testing.T) {
	const pages = 10_000 // more extents than one scan or one transfer takes
	mapping, memory := mapBase(t, pages)
	require.Equal(t, pages*Size, bytes.Count(memory, []byte{1}), "reading makes no page private")
	var want []sparse.Extent
	for page := int64(0); page < pages-2; page += 3 {
		memory[page*Size], memory[(page+2)*Size-1] = 2, byte(page)
		want = append(want, sparse.Extent{Offset: page * Size, Length: 2 * Size})
	}
	onOldKernels := func() ([]sparse.Extent, error) { return mapping.searchPagemap(Region.readPagemap) }
	for _, scan := range []func() ([]sparse.Extent, error){mapping.Private, onOldKernels} {
		got, err := scan()
		require.NoError(t, err)
		require.Equal(t, want, got)
	}

	copied, err := NewCopy(0)
	require.NoError(t, err)
	defer copied.Close()
	require.NoError(t, copied.Fill(mapping, want))
	data := make([]byte, sparse.Total(want))
	require.NoError(t, copied.ReadExtents(data, want))
	child, childMemory := mapBase(t, pages)
	require.NoError(t, child.WriteExtents(data, want))
	require.True(t, bytes.Equal(memory, childMemory))

	small, _ := mapBase(t, 1)
	require.ErrorContains(t, small.WriteExtents(data, want), "outside the guest's memory")
}

func TestAnExtentMayCrossFromOneRegionIntoTheNext(t *testing.T) {
	low, lowMemory := mapBase(t, 2)
	high, highMemory := mapBase(t, 2)
	high.Regions[0].Offset = 2 * Size
	both := Mapping{PID: low.PID, Regions: append(low.Regions, high.Regions...)}
	middle := []sparse.Extent{{Offset: Size, Length: 2 * Size}}

	require.NoError(t, both.WriteExtents(bytes.Repeat([]byte{7}, 2*Size), middle))
	require.Equal(t, []byte{1, 7, 7, 1}, []byte{lowMemory[0], lowMemory[Size], highMemory[0], highMemory[Size]})
	private, err := both.Private()
	require.NoError(t, err)
	require.Equal(t, middle, sparse.Union(private))
}

func TestOnlyAnonymousPagesWithoutMemoryAreUnbacked(t *testing.T) {
	mapping, memory := mapBase(t, 4)
	_, err := unix.MmapPtr(-1, 0, unsafe.Pointer(&memory[Size]), 2*Size, readWrite, privateOver|unix.MAP_ANONYMOUS)
	require.NoError(t, err)
	memory[Size] = 1
	_, unbacked, err := mapping.Survey()
	require.NoError(t, err)
	require.Equal(t, []sparse.Extent{{Offset: 2 * Size, Length: Size}}, unbacked)
}
