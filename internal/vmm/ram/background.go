package ram

import (
	"context"
	"sync"
)

// background runs one job at a time. Only stop may overlap the other calls.
type background struct {
	life   context.Context
	cancel context.CancelFunc

	mu sync.Mutex
	// done is closed when the latest job has ended.
	done chan struct{}
}

func newBackground() *background {
	b := &background{done: make(chan struct{})}
	b.life, b.cancel = context.WithCancel(context.Background())
	close(b.done)
	return b
}

// start runs a job. No other job may be running. After stop, the job's context has ended from the start.
func (b *background) start(job func(context.Context)) {
	done := make(chan struct{})
	b.mu.Lock()
	b.done = done
	b.mu.Unlock()
	go func() {
		defer close(done)
		job(b.life)
	}()
}

func (b *background) latest() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.done
}

func (b *background) isRunning() bool {
	select {
	case <-b.latest():
		return false
	default:
		return true
	}
}

func (b *background) wait() { <-b.latest() }

// stop cancels the running job, and waits until it has ended.
func (b *background) stop() {
	b.cancel()
	b.wait()
}
