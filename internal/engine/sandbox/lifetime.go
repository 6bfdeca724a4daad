package sandbox

import (
	"context"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
)

// SetTTL implements service.Sandboxes. Once it has succeeded, the old TTL can no longer end the sandbox.
func (s *Service) SetTTL(ctx context.Context, id string, seconds int64) (api.Sandbox, error) {
	if err := api.CheckSeconds("ttl_seconds", seconds); err != nil {
		return api.Sandbox{}, err
	}
	return s.operate(ctx, id, func(sb *registry.Sandbox) (*registry.Sandbox, error) {
		return s.registry.Amend(sb.ID, registry.MustStore, func(r *registry.Record) { r.ExpiresAt = expiryAfter(seconds) })
	})
}

// expire terminates or pauses a sandbox whose TTL has run out.
func (s *Service) expire(ctx context.Context, id string) error {
	sb, err := s.registry.Find(id)
	if err != nil {
		return err
	}
	hasExpired := func(sb *registry.Sandbox) bool { return isDue(sb.ExpiresAt) }
	if !sb.PauseOnExpiry {
		_, err := s.end(ctx, id, endOptions{reason: "its TTL ran out", stillApplies: hasExpired})
		return err
	}
	return s.registry.Operate(ctx, id, func(sb *registry.Sandbox) (err error) {
		switch {
		case !hasExpired(sb):
		case sb.Phase.HasVM():
			_, err = s.pause(ctx, sb, pauseOptions{phase: lifecycle.Paused, clearTTL: true})
		default:
			_, err = s.registry.Update(id, registry.MustStore, func(sb *registry.Sandbox) error {
				sb.ExpiresAt = time.Time{}
				if sb.Phase == lifecycle.IdlePaused {
					sb.Phase = lifecycle.Paused
				}
				return nil
			})
		}
		return err
	})
}

// use returns a sandbox that runs, and keeps it from being idle until ctx ends. It resumes a sandbox that idleness has paused.
func (s *Service) use(ctx context.Context, id string) (*registry.Sandbox, error) {
	sb, err := s.registry.Find(id)
	if err != nil {
		return nil, err
	}
	// The use is counted before the phase is read, and actOnIdleness does the reverse. So at least one of the two sees the other.
	sb.Timers.UseUntil(ctx)
	if sb, err = s.registry.Find(sb.ID); err != nil {
		return nil, err
	}
	if sb.Phase == lifecycle.Idling || sb.Phase == lifecycle.IdlePaused {
		err := s.registry.Operate(ctx, sb.ID, func(now *registry.Sandbox) (err error) {
			sb = now
			if now.Phase == lifecycle.IdlePaused {
				sb, err = s.resume(ctx, now, resumeOptions{})
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return sb, sb.CheckRuns()
}

// actOnIdleness pauses or terminates a sandbox that no request has used for its idle timeout.
func (s *Service) actOnIdleness(ctx context.Context, id string) error {
	return s.registry.Operate(ctx, id, func(*registry.Sandbox) error {
		sb, err := s.changePhase(id, lifecycle.Running, lifecycle.Idling)
		if err != nil || sb.Phase != lifecycle.Idling {
			return err
		}
		// If the sandbox is still idling after this, it was in use or the action failed. Running again starts its idle timeout anew.
		defer func() { _, _ = s.changePhase(id, lifecycle.Idling, lifecycle.Running) }()
		switch {
		case !sb.Timers.IdleFor(idleTimeout(sb)):
		case sb.OnIdle == api.OnIdleTerminate:
			_, err = s.commitAndRemove(ctx, sb, endOptions{reason: "it was idle"})
		default:
			_, err = s.pause(ctx, sb, pauseOptions{phase: lifecycle.IdlePaused})
		}
		return err
	})
}

// changePhase moves a sandbox between two phases that are stored alike. It does nothing if the sandbox is in any other phase.
func (s *Service) changePhase(id string, from, to lifecycle.Phase) (*registry.Sandbox, error) {
	return s.registry.Update(id, registry.DoNotStore, func(sb *registry.Sandbox) error {
		if sb.Phase != from {
			return registry.ErrUnchanged
		}
		sb.Phase = to
		return nil
	})
}

func idleTimeout(sb *registry.Sandbox) time.Duration {
	return time.Duration(sb.IdleTimeoutSeconds) * time.Second
}

// expiryAfter returns the time at which a TTL that starts now runs out. A TTL of zero never does.
func expiryAfter(seconds int64) time.Time {
	if seconds == 0 {
		return time.Time{}
	}
	return time.Now().Add(time.Duration(seconds) * time.Second).UTC()
}
