package sandbox

import (
	"context"
	"maps"
	"slices"
	"time"

	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
)

// Retention says how long lost sandboxes are kept. When either bound is reached, a sandbox gets its last commit and is removed.
type Retention struct {
	// Time is how long a sandbox is kept after its VM was lost.
	Time time.Duration
	// Space is the most bytes that the disks of all lost sandboxes may take. Beyond it, the sandboxes that were lost first are ended.
	Space int64
}

// grace is how long after its loss a sandbox is safe from the bound on space: an hour, if sandboxes are kept for a day.
// A host's reboot loses every sandbox at once, and they take no more space than they did while they ran, so their users first get time to resume them.
func (r Retention) grace() time.Duration { return r.Time / 24 }

// trimRetry is how long the bound on space passes over a sandbox whose last commit has failed.
const trimRetry = time.Hour

// watchVM waits for a sandbox's VM to end. If nobody asked for that, it frees all that the VM held except its disks.
func (s *Service) watchVM(ctx context.Context, watched *registry.Sandbox) {
	vm := watched.Machine
	select {
	case <-vm.Exited():
	case <-ctx.Done():
		return
	}
	// Finding the sandbox makes it lost, if this VM was still its own.
	if sb, err := s.registry.Find(watched.ID); err != nil || sb.Machine != vm {
		return
	}
	s.logStopFailure(watched.ID, vm.Stop(vm.LossError()))
	if !watched.WasLost() {
		s.reportLoss(watched.ID)
	}
}

// reportLoss counts and logs a lost VM, and has the bound on space applied. The log leaves out the cause, which quotes the guest's console.
func (s *Service) reportLoss(id string) {
	s.metrics.lost.Inc()
	s.log.Warn("a sandbox's VM ended by itself; its disks are kept", "sandbox", id)
	s.wakeSpaceBound()
}

func (s *Service) wakeSpaceBound() {
	select {
	case s.lossSignal <- struct{}{}:
	default:
	}
}

func (s *Service) logStopFailure(id string, err error) {
	if err != nil {
		s.log.Error("cannot free what a lost sandbox's VM held", "sandbox", id, "error", err)
	}
}

// stopVM makes sure that no VMM can still write a sandbox's disks.
func (s *Service) stopVM(sb *registry.Sandbox) error {
	if sb.Machine != nil {
		return sb.Machine.Stop(sb.Machine.LossError())
	}
	return s.options.Host.Stop(sb.Dir)
}

// retentionEnd returns the zero time for a sandbox that was not lost.
func (s *Service) retentionEnd(sb *registry.Sandbox) time.Time {
	if !sb.WasLost() {
		return time.Time{}
	}
	return sb.Loss.At.Add(s.options.Retention.Time)
}

// endRetention ends a lost sandbox whose time is up.
func (s *Service) endRetention(ctx context.Context, id string) error {
	return s.endLost(ctx, id, "it had been lost for too long", func(sb *registry.Sandbox) bool { return isDue(s.retentionEnd(sb)) })
}

// endLost ends a sandbox if it is still lost, and meets a condition.
func (s *Service) endLost(ctx context.Context, id, reason string, condition func(*registry.Sandbox) bool) error {
	return s.registry.Operate(ctx, id, func(sb *registry.Sandbox) (err error) {
		if sb.Phase == lifecycle.Lost && condition(sb) {
			_, err = s.commitAndRemove(ctx, sb, endOptions{reason: reason})
		}
		return err
	})
}

// boundLostSpace ends lost sandboxes while their disks take too much space, until ctx ends.
// It measures again before each removal, because a user may have resumed or terminated a sandbox meanwhile.
func (s *Service) boundLostSpace(ctx context.Context) {
	retryAt := map[string]time.Time{}
	for ctx.Err() == nil {
		victim, lookAgainAt := s.chooseVictim(retryAt)
		if victim != nil {
			isSameLoss := func(sb *registry.Sandbox) bool { return sb.Loss.At.Equal(victim.Loss.At) }
			if err := s.endLost(ctx, victim.ID, "lost sandboxes took too much space", isSameLoss); err != nil {
				s.logFailure(ctx, victim.ID, "cannot end a lost sandbox", err)
				retryAt[victim.ID] = time.Now().Add(trimRetry)
			}
			continue
		}
		var lookAgain <-chan time.Time
		if !lookAgainAt.IsZero() {
			lookAgain = time.After(time.Until(lookAgainAt))
		}
		select {
		case <-s.lossSignal:
		case <-lookAgain:
		case <-ctx.Done():
		}
	}
}

// chooseVictim returns a lost sandbox that must go now. If there is none, it returns when one must go, or the zero time if all fit.
func (s *Service) chooseVictim(retryAt map[string]time.Time) (victim *registry.Sandbox, lookAgainAt time.Time) {
	maps.DeleteFunc(retryAt, func(_ string, at time.Time) bool { return isDue(at) })
	for _, sb := range s.overTheBound() {
		due := sb.Loss.At.Add(s.options.Retention.grace())
		if retryAt[sb.ID].After(due) {
			due = retryAt[sb.ID]
		}
		if isDue(due) {
			return sb, time.Time{}
		} else if lookAgainAt.IsZero() || due.Before(lookAgainAt) {
			lookAgainAt = due
		}
	}
	return nil, lookAgainAt
}

// overTheBound returns the lost sandboxes that do not fit in the space, when the latest losses are given room first.
// So a sandbox that is too large by itself does not cost the others their place.
func (s *Service) overTheBound() (over []*registry.Sandbox) {
	lost := slices.DeleteFunc(s.registry.All(), func(sb *registry.Sandbox) bool { return sb.Phase != lifecycle.Lost })
	slices.SortStableFunc(lost, func(a, b *registry.Sandbox) int { return a.Loss.At.Compare(b.Loss.At) })
	free := s.options.Retention.Space
	for _, sb := range slices.Backward(lost) {
		if size := s.options.Scopes.UniqueBytes(sb.Dir); size <= free {
			free -= size
		} else {
			over = append(over, sb)
		}
	}
	slices.Reverse(over)
	return over
}
