package lifecycle

import (
	"context"
	"sync"
	"time"

	"mitos.run/mitos/internal/util/tasks"
)

// An action that leaves its deadline in the past has failed, and is tried again. The delay doubles each time.
const (
	firstRetry   = time.Minute
	longestRetry = time.Hour
)

// alarm runs an action at a deadline, and repeats it until the deadline is moved or cleared.
type alarm struct {
	tasks  *tasks.Group
	action func(context.Context)

	mu         sync.Mutex
	deadline   time.Time
	timer      *time.Timer
	retryDelay time.Duration
}

// set moves the deadline. The zero time clears it.
func (a *alarm) set(deadline time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if deadline.Equal(a.deadline) {
		return
	}
	a.deadline, a.retryDelay = deadline, firstRetry
	switch {
	case deadline.IsZero():
		a.timer.Stop()
	case a.timer == nil:
		a.timer = a.tasks.After(time.Until(deadline), a.fire)
	default:
		a.timer.Reset(time.Until(deadline))
	}
}

func (a *alarm) fire(ctx context.Context) {
	a.mu.Lock()
	deadline := a.deadline
	// A timer fires early if the host's clock was set back.
	early := time.Until(deadline) > 0
	if early {
		a.timer.Reset(time.Until(deadline))
	}
	a.mu.Unlock()
	if deadline.IsZero() || early {
		return
	}

	a.action(ctx)

	a.mu.Lock()
	defer a.mu.Unlock()
	if a.deadline.Equal(deadline) {
		a.timer.Reset(a.retryDelay)
		a.retryDelay = min(2*a.retryDelay, longestRetry)
	}
}
