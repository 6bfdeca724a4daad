package engine

import (
	"context"
	"math"
	"time"

	"mitos.run/mitos/api"
)

const (
	// pauseRetry is how long a sandbox that has expired runs on after its pause has failed.
	pauseRetry = time.Minute
	never      = time.Duration(math.MaxInt64)
)

// life is what stays with a sandbox from its creation to its end. Its fields belong to the engine's lock.
type life struct {
	expiry, idle *time.Timer
	users        int
	lastUse      time.Time
	// dozing says that it is being paused for its idleness.
	dozing bool
}

func (e *Engine) newLife(id string) *life {
	return &life{
		expiry: time.AfterFunc(never, func() { e.expire(id) }),
		idle:   time.AfterFunc(never, func() { e.actOnIdleness(id) }),
	}
}

func (l *life) stopTimers() {
	l.expiry.Stop()
	l.idle.Stop()
}

// schedule needs the lock.
func (s *sandbox) schedule() {
	if s.expiry.Reset(never); !s.ExpiresAt.IsZero() {
		s.expiry.Reset(time.Until(s.ExpiresAt))
	}
	s.touch()
}

// SetTTL implements service.Service.
func (e *Engine) SetTTL(ctx context.Context, id string, seconds int64) (api.Sandbox, error) {
	if err := api.CheckSeconds("ttl_seconds", seconds); err != nil {
		return api.Sandbox{}, err
	}
	return e.changed(ctx, id, func(s *sandbox) error {
		return e.amend(s, func(r *record) { r.ExpiresAt = expiryAfter(seconds) })
	})
}

// expire also takes a lost sandbox off the list.
func (e *Engine) expire(id string) {
	if s, err := e.find(id); err != nil || !s.PauseOnExpiry || s.lost() {
		e.end(id, "its TTL ran out")
		return
	}
	ctx := e.keeper.life
	err := e.change(ctx, id, func(s *sandbox) error {
		if s.ExpiresAt.IsZero() || time.Until(s.ExpiresAt) > 0 {
			return nil // it was extended meanwhile
		} else if s.paused() {
			return e.amend(s, func(r *record) { r.ExpiresAt, r.Dozed = time.Time{}, false })
		}
		err := e.pause(ctx, s, func(r *record) { r.ExpiresAt = time.Time{} })
		if err != nil && s.runs() {
			s.expiry.Reset(pauseRetry)
		}
		return err
	})
	if err != nil && ctx.Err() == nil && !api.HasCode(err, api.CodeNotFound) {
		e.Log.Error("cannot pause a sandbox that has expired", "sandbox", id, "code", api.AsError(err).Code)
	}
}

func expiryAfter(seconds int64) time.Time {
	if seconds == 0 {
		return time.Time{}
	}
	return time.Now().Add(time.Duration(seconds) * time.Second).UTC()
}
