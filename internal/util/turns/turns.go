// Package turns is a lock for each of any number of names, with a wait that can be given up.
package turns

import (
	"context"
	"sync"
)

// Turns is ready for use, and holds nothing for a name whose turn nobody has.
type Turns struct {
	mu    sync.Mutex
	taken map[string]chan struct{}
}

// Take waits until nobody else has the turn of this name.
func (t *Turns) Take(ctx context.Context, name string) (yield func(), _ error) {
	for {
		over, mine := t.try(name)
		if mine {
			return func() {
				t.mu.Lock()
				defer t.mu.Unlock()
				delete(t.taken, name)
				close(over)
			}, nil
		}
		select {
		case <-over:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func (t *Turns) try(name string) (over chan struct{}, mine bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.taken[name] != nil {
		return t.taken[name], false
	}
	if t.taken == nil {
		t.taken = map[string]chan struct{}{}
	}
	t.taken[name] = make(chan struct{})
	return t.taken[name], true
}
