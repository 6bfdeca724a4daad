package template

import (
	"context"
	"sync"

	"mitos.run/mitos/internal/telemetry/progress"
)

// flights lets concurrent callers share one run of slow work, like singleflight.
// Every caller sees the work's progress, and the work is cancelled when the last caller leaves.
type flights struct {
	mu      sync.Mutex
	running map[string]*flight
}

type flight struct {
	cancel  context.CancelFunc
	done    chan struct{}
	err     error
	waiters map[chan string]bool
}

func (f *flights) do(ctx context.Context, key string, work func(context.Context) error) error {
	lines := make(chan string, 256)
	joined := f.join(key, lines, work)
	for {
		select {
		case line := <-lines:
			progress.Printf(ctx, "%s", line)
		case <-joined.done:
			for len(lines) > 0 {
				progress.Printf(ctx, "%s", <-lines)
			}
			return joined.err
		case <-ctx.Done():
			if f.leave(key, joined, lines) {
				<-joined.done // so that the work has cleaned up when the caller returns
			}
			return context.Cause(ctx)
		}
	}
}

func (f *flights) join(key string, lines chan string, work func(context.Context) error) *flight {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.running == nil {
		f.running = map[string]*flight{}
	}
	if f.running[key] == nil {
		ctx, cancel := context.WithCancel(context.Background())
		started := &flight{cancel: cancel, done: make(chan struct{}), waiters: map[chan string]bool{}}
		f.running[key] = started
		go func() {
			started.err = work(progress.To(ctx, func(line string) { f.broadcast(started, line) }))
			f.mu.Lock()
			defer f.mu.Unlock()
			f.end(key, started)
			close(started.done)
		}()
	}
	f.running[key].waiters[lines] = true
	return f.running[key]
}

// leave removes a waiter, and reports whether it was the last one. The work is then cancelled.
func (f *flights) leave(key string, joined *flight, lines chan string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(joined.waiters, lines)
	if len(joined.waiters) == 0 {
		f.end(key, joined)
	}
	return len(joined.waiters) == 0
}

func (f *flights) end(key string, ended *flight) {
	ended.cancel()
	if f.running[key] == ended {
		delete(f.running, key)
	}
}

// broadcast sends a progress line to every waiter. It skips a waiter that has fallen behind, so as not to hold up the others.
func (f *flights) broadcast(from *flight, line string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for lines := range from.waiters {
		select {
		case lines <- line:
		default:
		}
	}
}
