package machine

import (
	"maps"
	"sync"
	"syscall"
	"time"

	"mitos.run/mitos/internal/vmm/pages"
)

// RecentEnough is the age up to which a measurement of shared memory is reused where speed matters, as in admission.
const RecentEnough = 5 * time.Second

// FileID identifies a file, whichever of its hard links a VM has mapped.
type FileID struct{ Device, Inode uint64 }

// residency caches how much of each snapshot file is in the host's memory. Many VMs map the same file, and measuring it is slow.
type residency struct {
	mu     sync.Mutex
	byFile map[FileID]measurement
}

type measurement struct {
	bytes int64
	at    time.Time
}

// measure returns the resident bytes of each file. It skips a file that has just been removed.
func (r *residency) measure(paths []string, maxAge time.Duration) map[FileID]int64 {
	resident := map[FileID]int64{}
	for _, path := range paths {
		var stat syscall.Stat_t
		if syscall.Stat(path, &stat) != nil {
			continue
		}
		file := FileID{stat.Dev, stat.Ino}
		known := r.lookUp(file)
		if time.Since(known.at) > maxAge {
			known.bytes, _ = pages.Resident(path)
			r.store(file, known.bytes)
		}
		resident[file] = known.bytes
	}
	return resident
}

func (r *residency) lookUp(file FileID) measurement {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.byFile[file]
}

func (r *residency) store(file FileID, bytes int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byFile == nil {
		r.byFile = map[FileID]measurement{}
	}
	maps.DeleteFunc(r.byFile, func(_ FileID, known measurement) bool { return time.Since(known.at) > RecentEnough })
	r.byFile[file] = measurement{bytes, time.Now()}
}
