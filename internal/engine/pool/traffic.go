package pool

import (
	"sync"
	"time"
)

const (
	// quietDelay is how long the node still counts as busy after a create or a fork, for the first command that follows.
	quietDelay = 150 * time.Millisecond
	// quietPoll is how often work that gives way looks whether the node is quiet.
	quietPoll = quietDelay / 4
)

// Traffic tells whether callers are waiting for VMs. Its zero value is ready, and it is safe for concurrent use.
type Traffic struct {
	mu       sync.Mutex
	active   int
	quietsAt time.Time
}

// Begin marks the start of a create, a fork or a resume. The caller must call end.
func (t *Traffic) Begin() (end func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.active++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.active--
		t.quietsAt = time.Now().Add(quietDelay)
	}
}

// IsQuiet reports whether background work would slow no caller now.
func (t *Traffic) IsQuiet() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.active == 0 && !time.Now().Before(t.quietsAt)
}
