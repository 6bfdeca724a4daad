package template

import (
	"context"
	"sync"

	"mitos.run/mitos/internal/telemetry/progress"
)

// flights lets callers share one run of slow work. All see its progress, and it is cancelled when the last one leaves.
type flights struct {
	mu     sync.Mutex
	flying map[string]*flight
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
				<-joined.done // so that nothing of it is left when the caller returns
			}
			return context.Cause(ctx)
		}
	}
}

func (f *flights) join(key string, lines chan string, work func(context.Context) error) *flight {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.flying == nil {
		f.flying = map[string]*flight{}
	}
	if f.flying[key] == nil {
		ctx, cancel := context.WithCancel(context.Background())
		started := &flight{cancel: cancel, done: make(chan struct{}), waiters: map[chan string]bool{}}
		f.flying[key] = started
		go func() {
			started.err = work(progress.To(ctx, func(line string) { f.broadcast(started, line) }))
			f.mu.Lock()
			defer f.mu.Unlock()
			f.end(key, started)
			close(started.done)
		}()
	}
	f.flying[key].waiters[lines] = true
	return f.flying[key]
}

// leave reports whether the caller was the last.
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
	if f.flying[key] == ended {
		delete(f.flying, key)
	}
}

// broadcast skips a waiter that has fallen behind, which must not hold up the others.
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
