package sandbox

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/snapshot"
)

// parallelRecoveries bounds the descriptors and the processes that recovery uses at once.
const parallelRecoveries = 8

// goneCause is the cause of a loss that no daemon saw.
const goneCause = "its VMM ended while no daemon was watching it, as it does when the host restarts"

// recover lists the sandboxes that an earlier daemon left. It removes only the folders that provably hold nobody's work.
// Whatever it cannot read or adopt is left alone and tried again later.
func (s *Service) recover() error {
	survey, err := registry.TakeSurvey(s.options.Records, s.options.Scopes.All())
	if err != nil {
		return err
	}
	checkpoints, err := s.options.Checkpoints.IDs()
	if err != nil {
		return err
	}
	// No checkpoint may be dropped until every sandbox that could refer to it is listed.
	releaseCheckpoints := s.useCheckpoints(checkpoints...)
	if err := s.removeLeftovers(survey.Leftovers); err != nil {
		return err
	}

	for _, folder := range survey.Unreadable {
		s.leaveAlone(folder, folder.Failure)
	}
	found := make([]*registry.Sandbox, len(survey.Current))
	var recovering errgroup.Group
	recovering.SetLimit(parallelRecoveries)
	for i, folder := range survey.Current {
		recovering.Go(func() error {
			found[i] = s.open(folder, len(survey.Unreadable) > 0)
			return nil
		})
	}
	_ = recovering.Wait() // no step returns an error
	found = slices.DeleteFunc(found, func(sb *registry.Sandbox) bool { return sb == nil })
	// If two sandboxes have one name, the newer keeps it.
	slices.SortFunc(found, func(a, b *registry.Sandbox) int { return b.CreatedAt.Compare(a.CreatedAt) })
	s.registry.Add(found...)

	if s.unreadable.isEmpty() {
		releaseCheckpoints()
		releaseCheckpoints = func() {}
	}
	s.tasks.Go(func(ctx context.Context) { s.retryRecovery(ctx, releaseCheckpoints) })
	s.tasks.Go(s.boundLostSpace)
	return nil
}

// removeLeftovers removes all the records first, in order, and then the folders.
func (s *Service) removeLeftovers(leftovers []registry.Folder) error {
	for _, folder := range leftovers {
		if folder.Failure != nil {
			continue // it has no record
		}
		if err := s.options.Records.Remove(folder.Dir); err != nil {
			return err
		}
	}
	var removing errgroup.Group
	removing.SetLimit(parallelRecoveries)
	for _, folder := range leftovers {
		removing.Go(func() error {
			log, remove := s.log.With("sandbox", filepath.Base(folder.Dir)), s.options.Host.Reclaim
			if folder.Paused {
				remove = os.RemoveAll
			}
			log.Info("removing a leftover")
			if err := remove(folder.Dir); err != nil {
				log.Error("cannot remove a leftover", "error", err)
			}
			return nil
		})
	}
	return removing.Wait()
}

// open returns the sandbox in a folder whose record has been read, ready to be listed. It returns nil if it has had to leave the folder alone.
//
// While other folders are unreadable, any of them may hold the next generation of this sandbox, from an operation that a crash cut short.
// The sandbox's users go on working in this folder, so it skips ahead of that generation.
func (s *Service) open(folder registry.Folder, othersUnreadable bool) *registry.Sandbox {
	sb := &registry.Sandbox{Record: folder.Record, Dir: folder.Dir, Timers: s.newTimers(folder.Record.ID)}
	sb.Secrets.Open(s.options.SecretKey)
	switch {
	case folder.Paused:
		stored, err := snapshot.Open(folder.Dir)
		if err != nil {
			s.leaveAlone(folder, err)
			return nil
		}
		sb.PauseIn(stored, lifecycle.Paused)
		if sb.PausedForIdleness {
			sb.Phase = lifecycle.IdlePaused
		}
	case sb.WasLost():
		sb.Phase = lifecycle.Lost
		// The earlier daemon may have died before it did this, or while it had the sandbox booted for a last commit.
		s.logStopFailure(sb.ID, s.stopVM(sb))
	default:
		s.adopt(sb)
		if sb.Phase == lifecycle.Unadopted {
			s.log.Warn("cannot adopt a sandbox's VM, and leaving it alone", "sandbox", sb.ID, "error", sb.AdoptionFailure)
		}
	}
	if othersUnreadable {
		sb.Generation += 2
		s.tryToStore(sb)
	}
	s.finishInterrupted(sb)
	return sb
}

// adopt tries to take over a sandbox's VM. It leaves the sandbox running, lost or unadopted.
func (s *Service) adopt(sb *registry.Sandbox) {
	adopted, err := s.options.Host.Adopt(sb.Dir, sb.Platform, sb.Guest)
	switch {
	case err == nil:
		sb.RunOn(adopted)
		s.log.Info("sandbox adopted", "sandbox", sb.ID)
	case errors.Is(err, vm.ErrGone):
		sb.Lose(goneCause)
		s.logStopFailure(sb.ID, s.stopVM(sb))
		s.tryToStore(sb) // or each restart would begin the sandbox's retention anew
		s.reportLoss(sb.ID)
	default:
		sb.Phase, sb.AdoptionFailure = lifecycle.Unadopted, err
	}
}

func (s *Service) tryToStore(sb *registry.Sandbox) {
	if err := s.registry.Store(sb, false); err != nil {
		s.log.Warn("cannot store a sandbox's record", "sandbox", sb.ID, "error", err)
	}
}

// finishInterrupted completes what the earlier daemon had begun to do to a sandbox: ending it, or a commit.
func (s *Service) finishInterrupted(sb *registry.Sandbox) {
	if sb.EndsAtRestart {
		sb.ExpiresAt, sb.PauseOnExpiry = time.Now().UTC(), false
	}
	switch binding := &sb.Workspace; {
	case binding.Pending == "":
	case s.options.Workspaces.Has(binding.Name, binding.Pending):
		binding.Revision, binding.Mark, binding.Pending, binding.Failure = binding.Pending, binding.Pending, "", ""
	case binding.Failure != "":
		s.options.Workspaces.AddPending(draftOf(sb))
	}
}
