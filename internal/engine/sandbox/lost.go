package sandbox

import (
	"context"
	"slices"
	"time"

	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/util/tasks"
)

// rebootGrace is how long the bound on space waits after a daemon has started and found VMs gone. A host's reboot loses every sandbox
// at once, and they take no more space than they did while they ran, so their users first get time to resume them.
const rebootGrace = time.Hour

// Retention says how long lost sandboxes are kept. When either bound is reached, a sandbox gets its last commit and is removed.
type Retention struct {
	// Time is how long a sandbox is kept after its VM was lost.
	Time time.Duration
	// Space is the most bytes that the disks of all lost sandboxes may take. Beyond it, the sandboxes that were lost first are ended.
	Space int64
}

// watchVM waits for a sandbox's VM to end. If nobody asked for that, it frees all that the VM held except its disks.
func (s *Service) watchVM(ctx context.Context, id string, vm machine.Machine) {
	select {
	case <-vm.Exited():
	case <-ctx.Done():
		return
	}
	// Finding the sandbox makes it lost, if this VM was still its own.
	if sb, err := s.registry.Find(id); err == nil && sb.Machine == vm {
		s.reportLoss(id, vm.Stop(vm.Loss()))
	}
}

// reportLoss counts a lost VM, whose folder has been tidied with this result. The log leaves out the cause, which quotes the guest's console.
func (s *Service) reportLoss(id string, tidying error) {
	s.metrics.lost.Inc()
	s.log.Warn("a sandbox's VM ended by itself; its disks are kept", "sandbox", id)
	if tidying != nil {
		s.log.Error("cannot tidy a lost sandbox's folder", "sandbox", id, "error", tidying)
	}
	select {
	case s.lossSignal <- struct{}{}:
	default:
	}
}

// stopForBoot makes sure that no VMM can still write a lost or unadopted sandbox's disks. It returns the sandbox, which is then lost.
func (s *Service) stopForBoot(sb *registry.Sandbox) (*registry.Sandbox, error) {
	if sb.Machine != nil {
		return sb, sb.Machine.Stop(sb.Machine.Loss())
	}
	if err := s.options.Host.Stop(sb.Dir); err != nil || sb.Phase == lifecycle.Lost {
		return sb, err
	}
	return s.registry.Update(sb.ID, registry.TryToStore, func(sb *registry.Sandbox) error {
		sb.Lose(registry.Loss{At: time.Now().UTC(), Cause: "its VM could not be adopted, and was ended for a boot from its disks"})
		return nil
	})
}

func (s *Service) retentionEnd(sb *registry.Sandbox) time.Time {
	return sb.Loss.At.Add(s.options.Retention.Time)
}

// endRetention ends a lost sandbox whose time is up.
func (s *Service) endRetention(ctx context.Context, id string) error {
	return s.endLost(ctx, id, "it had been lost for too long", func(sb *registry.Sandbox) bool { return isDue(s.retentionEnd(sb)) })
}

// endLost ends a sandbox if it is still lost, and meets a condition.
func (s *Service) endLost(ctx context.Context, id, reason string, condition func(*registry.Sandbox) bool) error {
	return s.registry.Operate(ctx, id, func(sb *registry.Sandbox) (err error) {
		if sb.Phase != lifecycle.Lost || !condition(sb) {
			return nil
		}
		// The last commit boots the sandbox, which a crash must not leave running for good.
		if sb, err = s.registry.Amend(id, registry.TryToStore, func(r *registry.Record) { r.EndsAtRestart = true }); err != nil {
			return err
		}
		_, err = s.commitAndRemove(ctx, sb, ending{reason: reason})
		return err
	})
}

// boundLostSpace applies the bound on space after each loss, until ctx ends.
func (s *Service) boundLostSpace(ctx context.Context, grace time.Duration) {
	for tasks.Sleep(ctx, grace) {
		s.trimLost(ctx)
		select {
		case <-s.lossSignal:
			grace = 0
		case <-ctx.Done():
		}
	}
}

// trimLost ends the sandboxes that were lost first, until the others fit. It passes over a sandbox whose last commit fails.
func (s *Service) trimLost(ctx context.Context) {
	lost := slices.DeleteFunc(s.registry.All(), func(sb *registry.Sandbox) bool { return sb.Phase != lifecycle.Lost })
	slices.SortStableFunc(lost, func(a, b *registry.Sandbox) int { return a.Loss.At.Compare(b.Loss.At) })
	var total int64
	sizes := make([]int64, len(lost))
	for i, sb := range lost {
		sizes[i] = s.options.Scopes.UniqueBytes(sb.Dir)
		total += sizes[i]
	}
	for i, oldest := range lost {
		if total <= s.options.Retention.Space || ctx.Err() != nil {
			return
		}
		isSameLoss := func(sb *registry.Sandbox) bool { return sb.Dir == oldest.Dir }
		s.logFailure(ctx, oldest.ID, "cannot end a lost sandbox", s.endLost(ctx, oldest.ID, "lost sandboxes took too much space", isSameLoss))
		// A sandbox that could not be ended is no reason to end the later ones in its place.
		total -= sizes[i]
	}
}
