package pages

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sparse"
)

// The PAGEMAP_SCAN interface of Linux 6.7, from linux/fs.h.
const (
	pagemapScan = 0xc0606610

	scanProtectMatching = 1 << 0

	pageWritten = 1 << 1
	pageFile    = 1 << 2
	pagePresent = 1 << 3
	pageSwapped = 1 << 4
)

type scanArgument struct {
	size, flags, start, end, walkEnd uint64
	regions, regionCount, maxPages   uint64
	inverted, all, any, returned     uint64
}

type scanRegion struct {
	start, end, categories uint64
}

// Private lists the pages that the VMM holds itself, resident or swapped, and does not share with a file.
func (m Mapping) Private() ([]sparse.Extent, error) {
	extents, err := m.scan(0, 0)
	if errors.Is(err, unix.ENOTTY) {
		return m.searchPagemap(Region.readPagemap)
	}
	return extents, err
}

// scan lists the private pages that are also in every one of these categories.
func (m Mapping) scan(categories, flags uint64) ([]sparse.Extent, error) {
	return m.searchPagemap(func(r Region, pagemap *os.File) ([]sparse.Extent, error) { return r.scan(pagemap, categories, flags) })
}

func (m Mapping) searchPagemap(search func(Region, *os.File) ([]sparse.Extent, error)) (extents []sparse.Extent, _ error) {
	pagemap, err := os.Open(fmt.Sprintf("/proc/%d/pagemap", m.PID))
	if err != nil {
		return nil, err
	}
	defer pagemap.Close()
	for _, region := range m.Regions {
		found, err := search(region, pagemap)
		if err != nil {
			return nil, err
		}
		extents = append(extents, found...)
	}
	return extents, nil
}

func (r Region) scan(pagemap *os.File, categories, flags uint64) (extents []sparse.Extent, _ error) {
	regions := make([]scanRegion, 2048)
	var pinner runtime.Pinner
	pinner.Pin(&regions[0])
	defer pinner.Unpin()
	argument := scanArgument{
		size: uint64(unsafe.Sizeof(scanArgument{})), flags: flags,
		start: uint64(r.Address), end: uint64(r.Address) + uint64(r.Length),
		regions: uint64(uintptr(unsafe.Pointer(&regions[0]))), regionCount: uint64(len(regions)),
		inverted: pageFile, all: pageFile | categories, any: pagePresent | pageSwapped, returned: pageFile,
	}
	for ; argument.start < argument.end; argument.start = argument.walkEnd {
		count, _, errno := unix.Syscall(unix.SYS_IOCTL, pagemap.Fd(), pagemapScan, uintptr(unsafe.Pointer(&argument)))
		if errno != 0 {
			return nil, os.NewSyscallError("scan the guest's pages", errno)
		}
		for _, region := range regions[:count] {
			extents = extend(extents, r.Offset+int64(region.start-uint64(r.Address)), int64(region.end-region.start))
			// Some kernels report a walkEnd that lies before regions which they have already returned.
			argument.walkEnd = max(argument.walkEnd, region.end)
		}
	}
	return extents, nil
}

// readPagemap lists the private pages on a kernel without PAGEMAP_SCAN. Its cost grows with the size of the guest.
func (r Region) readPagemap(pagemap *os.File) (extents []sparse.Extent, _ error) {
	const entrySize, present, swapped, file = 8, 1 << 63, 1 << 62, 1 << 61
	buffer := make([]byte, 256<<10)
	for offset := int64(0); offset < r.Length; {
		entries := buffer[:min(int64(len(buffer)), (r.Length-offset)/Size*entrySize)]
		if _, err := pagemap.ReadAt(entries, (int64(r.Address)+offset)/Size*entrySize); err != nil {
			return nil, err
		}
		for ; len(entries) > 0; entries, offset = entries[entrySize:], offset+Size {
			if entry := binary.NativeEndian.Uint64(entries); entry&(present|swapped) != 0 && entry&file == 0 {
				extents = extend(extents, r.Offset+offset, Size)
			}
		}
	}
	return extents, nil
}

func extend(extents []sparse.Extent, offset, length int64) []sparse.Extent {
	if last := len(extents) - 1; last >= 0 && extents[last].Offset+extents[last].Length == offset {
		extents[last].Length += length
		return extents
	}
	return append(extents, sparse.Extent{Offset: offset, Length: length})
}
