package diskstore

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
)

const (
	// step is how much the store takes from the host's disk, or gives back, at a time.
	step = 128 << 20
	// The store keeps an eighth of the host's free space ready for guests, within these bounds.
	leastSpare, mostSpare = 256 << 20, 2 << 30
)

// space sizes the store. XFS cannot tell that the disk below it is full, and would lose writes that it has accepted.
// So every block that XFS may write is allocated on the host beforehand.
//
// XFS can grow but cannot shrink. So the store gives space back by making ballast: files that are never written,
// and whose blocks are holes in the image.
type space struct {
	image, loop *os.File
	// dir is where the filesystem is mounted.
	dir string

	mu sync.Mutex
	// reserved is the room that is set aside for copies that are under way.
	reserved int64
	// allocated is what the image took on the host after the last change.
	allocated int64
}

func (s *space) close() error { return errors.Join(s.loop.Close(), s.image.Close()) }

func (s *space) ballastDir() string { return filepath.Join(s.dir, "ballast") }

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

func (s *space) hostRoom() int64 { return vmm.FreeSpace(s.image.Name()) }

func (s *space) free() (int64, error) {
	var filesystem unix.Statfs_t
	err := unix.Statfs(s.dir, &filesystem)
	return int64(filesystem.Bavail) * filesystem.Bsize, pathError("statfs", s.dir, err)
}

// balance keeps the store's free space near its target.
func (s *space) balance() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	free, err := s.free()
	if err != nil {
		return err
	}
	spare := min(max((s.hostRoom()+free)/8, leastSpare), mostSpare)
	return s.resize(s.reserved+spare, s.reserved+spare+max(spare/4, step))
}

// reserve makes room for a copy of so many bytes, until release is called.
func (s *space) reserve(bytes int64) (release func(), _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.resize(s.reserved+bytes+leastSpare, 1<<62); err != nil && !isFull(err) {
		return nil, err
	} else if vmm.FreeSpace(s.dir) < s.reserved+bytes {
		return nil, errNoRoom(bytes)
	}
	s.reserved += bytes
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.reserved -= bytes
	}, nil
}

// prepareToClose gives the store as much free space as running guests may need, up to half of the host's free space.
func (s *space) prepareToClose(needed int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	spare := max(min(needed, s.hostRoom()/2), leastSpare)
	if err := s.resize(spare, spare+step); !isFull(err) {
		return err
	}
	return nil
}

// resize brings the free space within bounds that are at least a step apart. It needs the lock.
func (s *space) resize(least, most int64) error {
	// A copy of the image, or fstrim, may have made holes in it.
	if s.allocatedNow() < s.allocated || s.allocated == 0 {
		if err := s.fillHoles(); err != nil {
			return err
		}
	}
	defer func() { s.allocated = s.allocatedNow() }()
	for {
		free, err := s.free()
		switch {
		case err != nil:
		case free < least:
			err = s.take(least - free)
		case free > most && free-step >= least:
			err = s.giveBack()
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func (s *space) allocatedNow() int64 {
	var stat unix.Stat_t
	_ = unix.Fstat(int(s.image.Fd()), &stat) // an image that cannot be measured is filled again
	return stat.Blocks * 512
}

// fillHoles allocates all of the image that is not ballast.
func (s *space) fillHoles() error {
	info, err := s.image.Stat()
	if err != nil {
		return err
	}
	files, err := os.ReadDir(s.ballastDir())
	if err != nil {
		return err
	}
	var ballast []sparse.Extent
	for _, file := range files {
		blocks, err := blocksOf(filepath.Join(s.ballastDir(), file.Name()))
		if err != nil {
			return err
		}
		ballast = append(ballast, blocks...)
	}
	return s.allocate(sparse.Subtract([]sparse.Extent{{Length: info.Size()}}, sparse.Union(ballast)))
}

// blocksOf returns where a file of the store lies in the image.
func blocksOf(path string) (blocks []sparse.Extent, _ error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	placements, err := sparse.Placements(file)
	for _, placement := range placements {
		blocks = append(blocks, sparse.Extent{Offset: placement.Physical, Length: placement.Length})
	}
	return blocks, err
}

func (s *space) allocate(extents []sparse.Extent) error {
	for _, extent := range extents {
		if err := fallocate(s.image, extent); err != nil {
			return err
		}
	}
	return s.image.Sync()
}

func fallocate(file *os.File, extent sparse.Extent) error {
	for {
		if err := unix.Fallocate(int(file.Fd()), 0, extent.Offset, extent.Length); !errors.Is(err, unix.EINTR) {
			return pathError("allocate", file.Name(), err)
		}
	}
}

// take gets more free space from the host. It removes a ballast file if there is any, and otherwise grows the store by about so many bytes.
func (s *space) take(bytes int64) error {
	room := s.hostRoom()
	if room < step {
		return pathError("grow", s.image.Name(), unix.ENOSPC)
	}
	files, err := os.ReadDir(s.ballastDir())
	if err != nil {
		return err
	} else if len(files) == 0 {
		return s.grow(min(bytes+step-1, room) / step * step)
	}
	path := filepath.Join(s.ballastDir(), files[0].Name())
	blocks, err := blocksOf(path)
	if err != nil {
		return err
	}
	if err := s.allocate(blocks); err != nil {
		return err
	}
	// Unlike a removal, truncation frees the blocks before it returns.
	if err := os.Truncate(path, 0); err != nil {
		return err
	}
	return os.Remove(path)
}

// giveBack returns one step of free space to the host, by making a ballast file.
func (s *space) giveBack() error {
	file, err := os.OpenFile(filepath.Join(s.ballastDir(), rand.Text()), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := fallocate(file, sparse.Extent{Length: step}); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	// The blocks must still belong to the ballast after a crash.
	if err := errors.Join(file.Sync(), dirtree.SyncOne(s.ballastDir())); err != nil {
		return err
	}
	blocks, err := blocksOf(file.Name())
	if err != nil {
		return err
	}
	for _, extent := range blocks {
		if err := sparse.PunchHole(s.image, extent); err != nil {
			return pathError("free blocks of", s.image.Name(), err)
		}
	}
	return nil
}

// grow lengthens the image, then the loop device, and then the filesystem.
func (s *space) grow(bytes int64) error {
	const blockSize, inodePercent = 4096, 25
	const growData = 0x4010586e // XFS_IOC_FSGROWFSDATA
	info, err := s.image.Stat()
	if err != nil {
		return err
	}
	if err := s.allocate([]sparse.Extent{{Offset: info.Size(), Length: bytes}}); err != nil {
		return errors.Join(err, s.image.Truncate(info.Size()))
	}
	if err := unix.IoctlSetInt(int(s.loop.Fd()), unix.LOOP_SET_CAPACITY, 0); err != nil {
		return pathError("resize", s.loop.Name(), err)
	}
	root, err := os.Open(s.dir)
	if err != nil {
		return err
	}
	defer root.Close()
	request := [2]uint64{uint64(info.Size()+bytes) / blockSize, inodePercent}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, root.Fd(), growData, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return pathError("grow", s.dir, errno)
	}
	return nil
}
