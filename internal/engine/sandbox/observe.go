package sandbox

import (
	"context"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
)

// observe keeps the other parts in step with the registry. It is the only place where a sandbox's phase reaches the ledger,
// the pools and the timers, so no operation can forget one of them.
func (s *Service) observe(before, after *registry.Sandbox) {
	if before == nil {
		before = &registry.Sandbox{}
	}
	s.account(after)
	after.Timers.Set(s.scheduleOf(after))
	if before.Phase.HasVM() != after.Phase.HasVM() {
		s.pools.SetInUse(after.Pool, after.ID, after.Phase.HasVM())
	}
	if !after.Phase.HasVM() {
		return
	}
	isNewVM := before.Machine != after.Machine
	if isNewVM || !slices.Equal(before.Allow, after.Allow) {
		after.Machine.Confine(s.options.Allowlists.policy(after.Allow), after.Secrets)
	}
	if isNewVM {
		s.tasks.Go(func(ctx context.Context) { s.watchVM(ctx, after) })
	}
}

// account tells the ledger what a sandbox holds in its present phase.
func (s *Service) account(sb *registry.Sandbox) {
	holding := admission.Holding{Kind: admission.Running, Key: sb.Key, Size: sb.Shape.MemoryBytes()}
	switch {
	case sb.Phase == lifecycle.Lost || sb.Phase == lifecycle.Ended:
		s.ledger.Forget(sb.ID)
		return
	case sb.Phase.IsPaused():
		holding.Kind = admission.Paused
	case sb.Phase.HasVM():
		holding.Meter = sb.Machine
	}
	s.ledger.Track(sb.ID, holding)
}

// scheduleOf says which of a sandbox's timers run in its present phase.
func (s *Service) scheduleOf(sb *registry.Sandbox) lifecycle.Schedule {
	if sb.Phase == lifecycle.Unadopted || sb.Phase == lifecycle.Ended {
		return lifecycle.Schedule{}
	}
	schedule := lifecycle.Schedule{Expiry: sb.ExpiresAt, RetentionEnd: s.retentionEnd(sb)}
	if sb.Phase == lifecycle.Running {
		schedule.IdleTimeout = idleTimeout(sb)
	}
	return schedule
}

// newTimers returns the timers for a sandbox that is about to be listed.
func (s *Service) newTimers(id string) *lifecycle.Timers {
	return lifecycle.NewTimers(s.tasks, lifecycle.Actions{
		Expire: func(ctx context.Context) { s.logFailure(ctx, id, "cannot act on a sandbox's TTL", s.expire(ctx, id)) },
		Idle: func(ctx context.Context) {
			s.logFailure(ctx, id, "cannot act on an idle sandbox", s.actOnIdleness(ctx, id))
		},
		EndRetention: func(ctx context.Context) { s.logFailure(ctx, id, "cannot end a lost sandbox", s.endRetention(ctx, id)) },
	})
}

// logFailure logs the failure of work that no caller waits for. It logs only the code, because a cause may quote the guest.
func (s *Service) logFailure(ctx context.Context, id, message string, err error) {
	if err != nil && ctx.Err() == nil && !api.HasCode(err, api.CodeNotFound) {
		s.log.Error(message, "sandbox", id, "code", api.AsError(err).Code)
	}
}

// isDue reports whether a deadline is set, and has come.
func isDue(deadline time.Time) bool { return !deadline.IsZero() && !time.Now().Before(deadline) }
