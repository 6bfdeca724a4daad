package engine

import (
	"context"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// afterglow is how long refilling still waits after a create or a fork, for the first command that follows it.
	afterglow = 150 * time.Millisecond
	// starvation is the longest that it waits, so that a node that is never quiet still refills.
	starvation = 5 * time.Second

	tendInterval = time.Second
	maxBackoff   = time.Minute
)

// keeper is the state of the one goroutine that keeps pools and blanks filled.
type keeper struct {
	life    context.Context
	cancel  context.CancelFunc
	stopped chan struct{}
	woken   chan struct{}

	discarding sync.WaitGroup
	report     func(error)

	busy      atomic.Int64
	busyUntil atomic.Int64
}

func (k *keeper) init(report func(error)) {
	k.life, k.cancel = context.WithCancel(context.Background())
	k.stopped, k.woken, k.report = make(chan struct{}), make(chan struct{}, 1), report
}

func (k *keeper) stop() {
	k.cancel()
	<-k.stopped
}

func (k *keeper) wake() {
	select {
	case k.woken <- struct{}{}:
	default:
	}
}

// giveWay holds refilling back for work that a caller waits for, until done.
func (k *keeper) giveWay() (done func()) {
	k.busy.Add(1)
	return func() {
		k.busyUntil.Store(time.Now().Add(afterglow).UnixNano())
		k.busy.Add(-1)
		k.wake()
	}
}

func (k *keeper) awaitQuiet() {
	for deadline := time.Now().Add(starvation); k.life.Err() == nil && time.Now().Before(deadline); time.Sleep(afterglow / 4) {
		if k.busy.Load() == 0 && time.Now().UnixNano() > k.busyUntil.Load() {
			return
		}
	}
}

func (k *keeper) discard(destroy func() error) {
	k.discarding.Go(func() {
		if err := destroy(); err != nil {
			k.report(err)
		}
	})
}

func (e *Engine) keep() {
	k := &e.keeper
	defer close(k.stopped)
	tick := time.NewTicker(tendInterval)
	defer tick.Stop()
	for wasEmpty := true; ; {
		k.awaitQuiet()
		if k.life.Err() != nil {
			return
		}
		job, empty := e.tend()
		if job != nil {
			job(k.life)
			continue
		}
		if empty && !wasEmpty {
			debug.FreeOSMemory()
		}
		select {
		case <-k.woken:
		case <-tick.C:
		case <-k.life.Done():
		}
		wasEmpty = empty
	}
}
