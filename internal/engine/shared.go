package engine

import (
	"maps"
	"sync"
	"syscall"
	"time"

	"mitos.run/mitos/internal/vmm/pages"
)

// recentEnough is how old a measure of shared memory may be for admission, which must be quick.
const recentEnough = 5 * time.Second

// fileID is the same for all who share a file.
type fileID struct{ device, inode uint64 }

// sharedFiles returns the memory files that a VM maps.
func (s *sandbox) sharedFiles() map[fileID]string {
	files := map[fileID]string{}
	for _, path := range s.vm.MappedFiles() {
		var stat syscall.Stat_t
		if syscall.Stat(path, &stat) == nil {
			files[fileID{stat.Dev, stat.Ino}] = path
		}
	}
	return files
}

// sharedMemory remembers how much of each memory file the host holds.
type sharedMemory struct {
	mu       sync.Mutex
	measures map[fileID]measure
}

type measure struct {
	bytes int64
	at    time.Time
}

// sum adds up the memory files of these VMs that are not yet in counted, and enters them there.
func (m *sharedMemory) sum(sandboxes []*sandbox, maxAge time.Duration, counted map[fileID]int64) (total int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if counted == nil {
		counted = map[fileID]int64{}
	}
	if m.measures == nil {
		m.measures = map[fileID]measure{}
	}
	maps.DeleteFunc(m.measures, func(_ fileID, known measure) bool { return time.Since(known.at) > recentEnough })
	files := map[fileID]string{}
	for _, s := range sandboxes {
		maps.Copy(files, s.sharedFiles())
	}
	for id, path := range files {
		if _, done := counted[id]; done {
			continue
		}
		if known, found := m.measures[id]; !found || time.Since(known.at) > maxAge {
			resident, _ := pages.Resident(path)
			m.measures[id] = measure{resident, time.Now()}
		}
		counted[id] = m.measures[id].bytes
		total += counted[id]
	}
	return total
}
