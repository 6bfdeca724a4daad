package pool

import (
	"context"
	"slices"
	"time"

	"mitos.run/mitos/internal/engine/machine"
)

const (
	// refillPatience is the longest that a pool which is short of spares waits for the node to be quiet. It then makes all that it lacks.
	refillPatience = 2 * time.Second
	// exerciseDelay is how long a pool waits after its last use, before it replaces the spares that it had no time to exercise.
	exerciseDelay = 5 * time.Second
	// longestBackoff is the longest wait after a refill has failed.
	longestBackoff = time.Minute
)

// tend brings a pool closer to its desired size, and sets the pool's timer for the next time that something is due.
// It is called after every change to the pool. It needs the lock, and only starts work: it never waits for any.
func (s *Set) tend(p *pool) {
	if s.pools[p.Name] != p {
		return // the pool was removed
	}
	deadlines := []time.Time{s.trimSurplus(p), s.startRefills(p)}
	if s.options.IdleTimeout > 0 && len(s.users[p.Name]) == 0 {
		deadlines = append(deadlines, p.lastUse.Add(s.options.IdleTimeout))
	}
	deadlines = slices.DeleteFunc(deadlines, func(deadline time.Time) bool { return time.Until(deadline) <= 0 })
	if p.timer != nil {
		p.timer.Stop()
	}
	if len(deadlines) > 0 {
		p.timer = s.tasks.After(time.Until(slices.MinFunc(deadlines, time.Time.Compare)), func(context.Context) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.tend(p)
		})
	}
}

// trimSurplus drops the spares that a pool has had too many of for its cooldown. It returns when to look again, or the zero time.
func (s *Set) trimSurplus(p *pool) (next time.Time) {
	desired := s.desired(p)
	if len(p.spares) <= desired {
		p.surplusSince = time.Time{}
		return time.Time{}
	}
	if p.surplusSince.IsZero() {
		p.surplusSince = time.Now()
	}
	if _, cooldown := p.scaling(); time.Since(p.surplusSince) < cooldown && !s.options.isIdle(s.lastUse(p)) {
		return p.surplusSince.Add(cooldown)
	}
	s.shrink(p, desired)
	p.surplusSince = time.Time{}
	return time.Time{}
}

// startRefills starts to make the spares that a pool lacks. It returns when to look again, or the zero time.
//
// A refill gives way to creates and forks, so that it does not slow a lone caller. A pool that is under load does not give way,
// because its spares are then what callers wait for.
func (s *Set) startRefills(p *pool) (next time.Time) {
	missing := s.desired(p) - len(p.spares)
	if missing <= 0 {
		p.shortSince, p.claimsWhileShort = time.Time{}, 0
		return s.replaceUnexercised(p)
	}
	if p.shortSince.IsZero() {
		p.shortSince = time.Now()
	}
	limit := s.options.Parallel
	if p.failures > 0 {
		limit = 1
	}
	wanted := min(missing, limit) - p.filling
	switch {
	case wanted <= 0:
		return time.Time{}
	case time.Now().Before(p.retryAt):
		return p.retryAt
	case !p.isUnderLoad() && !s.options.Traffic.IsQuiet() && time.Since(p.shortSince) < refillPatience:
		return time.Now().Add(quietPoll)
	}
	for range wanted {
		s.startRefill(p)
	}
	return time.Time{}
}

// replaceUnexercised makes an exercised spare for a full pool, which will take the place of a spare that was made under load.
// It returns when to look again, or the zero time.
func (s *Set) replaceUnexercised(p *pool) (next time.Time) {
	if p.filling > 0 || !slices.ContainsFunc(p.spares, isUnexercised) {
		return time.Time{}
	}
	if due := slices.MaxFunc([]time.Time{p.lastUse.Add(exerciseDelay), p.retryAt}, time.Time.Compare); time.Now().Before(due) {
		return due
	} else if !s.options.Traffic.IsQuiet() {
		return time.Now().Add(exerciseDelay)
	}
	s.startRefill(p)
	return time.Time{}
}

func isUnexercised(spare *spare) bool { return !spare.exercised }

// drop takes the unwanted spares out of a pool. Each is destroyed by the goroutine that made it. It needs the lock.
func (s *Set) drop(p *pool, unwanted func(*spare) bool) {
	p.spares = slices.DeleteFunc(p.spares, func(spare *spare) bool {
		if !unwanted(spare) {
			return false
		}
		s.options.Ledger.Forget(machine.ID(spare.machine))
		spare.claimed <- false
		return true
	})
}

// shrink drops all but a pool's oldest spares. It needs the lock.
func (s *Set) shrink(p *pool, size int) {
	seen := 0
	s.drop(p, func(*spare) bool {
		seen++
		return seen > size
	})
}

// empty drops all of a pool's spares, and those that are still being made. It also forgets the pool's failures. It needs the lock.
func (s *Set) empty(p *pool) {
	s.shrink(p, 0)
	p.generation++
	p.failure, p.failures, p.retryAt = nil, 0, time.Time{}
}
