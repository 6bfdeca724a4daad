package lifecycle

import (
	"context"
	"sync"
	"time"

	"mitos.run/mitos/internal/util/tasks"
)

// Actions are what a sandbox's timers do. A deadline can move just as its timer fires, so each action must check again that it is due.
type Actions struct {
	// Expire runs when the TTL has run out.
	Expire func(context.Context)
	// Idle runs when no request has used the guest for the idle timeout.
	Idle func(context.Context)
	// EndRetention runs when a lost sandbox has been kept for long enough.
	EndRetention func(context.Context)
}

// Schedule says when a sandbox's timers fire. A zero field turns its timer off.
type Schedule struct {
	Expiry       time.Time
	IdleTimeout  time.Duration
	RetentionEnd time.Time
}

// Timers stay with a sandbox from its creation to its end. They are safe for concurrent use.
type Timers struct {
	expiry, idle, retention alarm

	mu          sync.Mutex
	idleTimeout time.Duration
	// users counts the requests that are using the guest, and lastUse is when the latest of them ended.
	users   int
	lastUse time.Time
}

// NewTimers returns timers that are all off. Their actions run in the group.
func NewTimers(group *tasks.Group, actions Actions) *Timers {
	return &Timers{
		expiry:    alarm{tasks: group, action: actions.Expire},
		idle:      alarm{tasks: group, action: actions.Idle},
		retention: alarm{tasks: group, action: actions.EndRetention},
	}
}

// Set replaces the schedule. If the schedule has an idle timeout, the timeout starts again from now.
func (t *Timers) Set(schedule Schedule) {
	t.expiry.set(schedule.Expiry)
	t.retention.set(schedule.RetentionEnd)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.idleTimeout = schedule.IdleTimeout
	if t.idleTimeout > 0 {
		t.lastUse = time.Now()
	}
	t.scheduleIdle()
}

// UseUntil keeps the sandbox from being idle until ctx ends.
func (t *Timers) UseUntil(ctx context.Context) {
	t.addUsers(1)
	context.AfterFunc(ctx, func() { t.addUsers(-1) })
}

// IdleFor reports whether no request has used the guest for at least this long.
func (t *Timers) IdleFor(duration time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.users == 0 && time.Since(t.lastUse) >= duration
}

func (t *Timers) addUsers(count int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.users += count
	t.lastUse = time.Now()
	t.scheduleIdle()
}

// scheduleIdle needs the lock.
func (t *Timers) scheduleIdle() {
	if t.users > 0 || t.idleTimeout == 0 {
		t.idle.set(time.Time{})
	} else {
		t.idle.set(t.lastUse.Add(t.idleTimeout))
	}
}
