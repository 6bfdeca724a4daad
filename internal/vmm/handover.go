package vmm

import "sync"

// Handover lets the last restore from a state that is about to be thrown away take a disk's file, where it would
// otherwise copy the file. A nil Handover never lets it.
type Handover struct {
	// copying is held for reading by each restore that copies.
	copying sync.RWMutex

	mu        sync.Mutex
	remaining int
	taken     bool
}

// NewHandover returns the Handover of a state that serves so many restores.
func NewHandover(restores int) *Handover { return &Handover{remaining: restores} }

// Use runs the part of a restore that reads the state's disks. The last restore waits for the others, and is told
// that it may take the files. It reports whether it took any.
func (h *Handover) Use(read func(mayTake bool) (took bool, _ error)) error {
	if h == nil {
		_, err := read(false)
		return err
	}
	h.mu.Lock()
	if h.remaining--; h.remaining != 0 {
		h.copying.RLock()
		defer h.copying.RUnlock()
		h.mu.Unlock()
		_, err := read(false)
		return err
	}
	defer h.mu.Unlock()
	h.copying.Lock()
	defer h.copying.Unlock()
	var err error
	h.taken, err = read(true)
	return err
}

// Taken reports whether the state has lost a file, and so cannot be restored again.
func (h *Handover) Taken() bool {
	if h == nil {
		return false
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.taken
}
