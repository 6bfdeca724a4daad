// Package tasks gives background goroutines an owner, which can cancel them and wait for them.
package tasks

import (
	"context"
	"sync"
	"time"
)

// Group owns goroutines. It is safe for concurrent use.
type Group struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	// starting keeps a task from starting between Stop's cancellation and its wait.
	starting sync.Mutex
}

// NewGroup returns a Group that accepts tasks until Stop is called.
func NewGroup() *Group {
	ctx, cancel := context.WithCancel(context.Background())
	return &Group{ctx: ctx, cancel: cancel}
}

// Context returns the context that every task is given. It ends when Stop is called.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs a task in a new goroutine. After Stop it does nothing.
func (g *Group) Go(task func(context.Context)) {
	g.starting.Lock()
	defer g.starting.Unlock()
	if g.ctx.Err() == nil {
		g.running.Go(func() { task(g.ctx) })
	}
}

// After calls Go once a delay has passed. The timer that it returns can be stopped and reset.
func (g *Group) After(delay time.Duration, task func(context.Context)) *time.Timer {
	return time.AfterFunc(delay, func() { g.Go(task) })
}

// Stop cancels the tasks' context, and waits until every task has returned.
func (g *Group) Stop() {
	g.starting.Lock()
	g.cancel()
	g.starting.Unlock()
	g.running.Wait()
}

// Sleep waits for a delay, and reports false if ctx ended first.
func Sleep(ctx context.Context, delay time.Duration) bool {
	select {
	case <-time.After(delay):
		return true
	case <-ctx.Done():
		return false
	}
}
