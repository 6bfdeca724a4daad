package engine

import (
	"context"
	"math"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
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

func (s *sandbox) idleTimeout() time.Duration {
	return time.Duration(s.IdleTimeoutSeconds) * time.Second
}

// touch needs the lock.
func (s *sandbox) touch() {
	if s.lastUse = time.Now(); s.IdleTimeoutSeconds > 0 {
		s.idle.Reset(s.idleTimeout())
	}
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

// use returns a sandbox that runs, and keeps it from being idle until ctx ends. One that idleness has paused is resumed.
func (e *Engine) use(ctx context.Context, id string) (*sandbox, error) {
	e.mu.Lock()
	s := e.lookup(id)
	if s == nil {
		e.mu.Unlock()
		return nil, service.NoSandbox(id)
	}
	s.users++
	asleep, id := s.dozing || s.Dozed, s.ID
	e.mu.Unlock()
	context.AfterFunc(ctx, func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		if s := e.sandboxes[id]; s != nil {
			s.users--
			s.touch()
		}
	})
	if !asleep {
		return s, s.checkRuns()
	}
	err := e.change(ctx, id, func(now *sandbox) (err error) {
		if now.Dozed {
			err = e.resume(ctx, now, api.ResumeRequest{})
		}
		if err == nil {
			s, err = e.find(id)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return s, s.checkRuns()
}

func (e *Engine) actOnIdleness(id string) {
	ctx := e.keeper.life
	err := e.change(ctx, id, func(s *sandbox) error {
		e.mu.Lock()
		idle := s.users == 0 && time.Since(s.lastUse) >= s.idleTimeout() && s.runs()
		s.dozing = idle
		e.mu.Unlock()
		if !idle {
			return nil
		}
		defer func() {
			e.mu.Lock()
			defer e.mu.Unlock()
			// After a failure, this makes for another try.
			s.dozing = false
			s.touch()
		}()
		if s.OnIdle == api.OnIdleTerminate && s.Workspace.Name == "" {
			return e.terminate(id, "it was idle")
		} else if s.OnIdle == api.OnIdleTerminate {
			_, err := e.commitAndEnd(ctx, s, api.CommitRequest{}, "it was idle")
			return err
		}
		return e.pause(ctx, s, func(r *record) { r.Dozed = true })
	})
	if err != nil && ctx.Err() == nil && !api.HasCode(err, api.CodeNotFound) {
		e.Log.Error("cannot put an idle sandbox away", "sandbox", id, "code", api.AsError(err).Code)
	}
}
