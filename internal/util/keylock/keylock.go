// Package keylock provides one mutex for each key, with a wait that a context can cancel.
package keylock

import (
	"context"
	"sync"
)

// Locks is a set of mutexes, by key. The zero value is ready for use, and an unlocked key takes no memory.
type Locks struct {
	mu sync.Mutex
	// held maps each locked key to a channel that is closed when the key is unlocked.
	held map[string]chan struct{}
}

// Lock waits until the key is free, or until ctx ends. The caller must call unlock exactly once.
func (l *Locks) Lock(ctx context.Context, key string) (unlock func(), _ error) {
	for {
		unlocked, acquired := l.tryLock(key)
		if acquired {
			return func() {
				l.mu.Lock()
				defer l.mu.Unlock()
				delete(l.held, key)
				close(unlocked)
			}, nil
		}
		select {
		case <-unlocked:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func (l *Locks) tryLock(key string) (unlocked chan struct{}, acquired bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held[key] != nil {
		return l.held[key], false
	}
	if l.held == nil {
		l.held = map[string]chan struct{}{}
	}
	l.held[key] = make(chan struct{})
	return l.held[key], true
}
