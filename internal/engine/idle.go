package engine

import (
	"context"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

func (s *sandbox) idleTimeout() time.Duration {
	return time.Duration(s.IdleTimeoutSeconds) * time.Second
}

// touch needs the lock.
func (s *sandbox) touch() {
	if s.lastUse = time.Now(); s.IdleTimeoutSeconds > 0 {
		s.idle.Reset(s.idleTimeout())
	}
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
