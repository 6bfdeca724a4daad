package sparse

import (
	"io/fs"
	"math"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Placement says where an extent of a file lies on its device.
type Placement struct {
	Extent
	Physical int64
	// Shared says that another file has the same blocks.
	Shared bool
}

// The FIEMAP interface, from linux/fiemap.h.
const (
	fiemapIoctl  = 0xc020660b
	fiemapShared = 0x2000
)

type fiemap struct {
	start, length         uint64
	_, found, capacity, _ uint32
	extents               [256]struct {
		logical, physical, length, _, _ uint64
		flags, _, _, _                  uint32
	}
}

// Placements lists a file's allocated extents, including any that have not been written.
func Placements(file *os.File) (placements []Placement, _ error) {
	for start := int64(0); ; start = placements[len(placements)-1].End() {
		request := &fiemap{start: uint64(start), length: uint64(math.MaxInt64 - start)}
		request.capacity = uint32(len(request.extents))
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, file.Fd(), fiemapIoctl, uintptr(unsafe.Pointer(request))); errno != 0 {
			return nil, &fs.PathError{Op: "map the blocks of", Path: file.Name(), Err: errno}
		}
		for _, e := range request.extents[:request.found] {
			placements = append(placements, Placement{Extent{int64(e.logical), int64(e.length)}, int64(e.physical), e.flags&fiemapShared != 0})
		}
		if request.found < request.capacity {
			return placements, nil
		}
	}
}
