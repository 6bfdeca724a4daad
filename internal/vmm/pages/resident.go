package pages

import (
	"bytes"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sparse"
)

// Resident returns how many bytes of a file's data the host has in memory. It leaves out holes. A page of zeros
// is cached for a hole only when a guest first writes there, and nothing maps that page afterwards.
func Resident(path string) (int64, error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	mapping, err := unix.Mmap(int(file.Fd()), 0, int(info.Size()), unix.PROT_NONE, unix.MAP_SHARED)
	if err != nil {
		return 0, os.NewSyscallError("mmap", err)
	}
	defer unix.Munmap(mapping) //nolint:errcheck // cannot fail on a whole mapping
	resident := make([]byte, (info.Size()+Size-1)/Size)
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapping[0])), uintptr(len(mapping)), uintptr(unsafe.Pointer(&resident[0]))); errno != 0 {
		return 0, os.NewSyscallError("mincore", errno)
	}
	data, err := InFile(file)
	var total int64
	for _, extent := range data {
		total += int64(bytes.Count(resident[extent.Offset/Size:extent.End()/Size], []byte{1})) * Size
	}
	return total, err
}

// InFile lists the pages of a sparse file that hold data. A filesystem with small blocks may end its extents within a page.
func InFile(file *os.File) ([]sparse.Extent, error) {
	extents, err := sparse.Extents(file)
	for i, extent := range extents {
		start, end := extent.Offset&^(Size-1), (extent.End()+Size-1)&^(Size-1)
		extents[i] = sparse.Extent{Offset: start, Length: end - start}
	}
	return sparse.Union(extents), err
}
