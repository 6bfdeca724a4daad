package vmm

import "sync"

// Handover saves one copy of the disks of a state that is about to be thrown away. The last restore from
// that state takes the disks' files over, and does not copy them. With a nil Handover, every restore copies.
type Handover struct {
	// copying is held for reading by each restore that copies.
	copying sync.RWMutex

	mu        sync.Mutex
	remaining int
	taken     bool
}

// NewHandover returns the Handover of a state that serves so many restores.
func NewHandover(restores int) *Handover { return &Handover{remaining: restores} }

// Use calls read, which is the part of a restore that reads the state's disks. The last restore waits for the others,
// and its read is told that it may take the files. The read reports whether it took any.
func (h *Handover) Use(read func(mayTake bool) (took bool, _ error)) error {
	if h == nil {
		_, err := read(false)
		return err
	}
	h.mu.Lock()
	h.remaining--
	if h.remaining != 0 {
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
