//go:build soak

package soak

// This file is what a worker does about a sandbox whose VM a fault has taken.

import (
	"context"
	"errors"
	"fmt"

	"mitos.run/mitos/api"
)

// errLost ends an operation whose sandbox is lost because a fault killed its VMM.
var errLost = errors.New("the sandbox is lost")

// checkNotLost returns errLost if a fault has taken a sandbox's VM. It returns another error if the sandbox has vanished.
func (w *worker) checkNotLost(s *sandbox) error {
	described, err := w.host.Sandbox(s.id).Get(w.t.Context())
	switch {
	case api.HasCode(err, api.CodeNotFound) && !s.terminating:
		return fmt.Errorf("%s has vanished", s.id)
	case described.Phase == api.PhaseLost && w.faults.isVictim(s.id):
		return errLost
	}
	return nil
}

// startingVM runs a request that may give a sandbox a new VMM. A fault can kill that VMM before any record says whose it is.
// So the sandbox counts as a victim if any VMM is killed during the request.
func (w *worker) startingVM(s *sandbox, request func() error) error {
	killsBefore := w.faults.kills.mark()
	err := request()
	if w.faults.kills.activeSince(killsBefore) {
		w.faults.victims.Store(s.id, true)
	}
	return err
}

// recoverIfLost returns an operation's error, unless the error is errLost. It then takes one of the ways out that a lost sandbox has.
// Each way checks that the synced files are still there. The sandbox can be lost again meanwhile.
func (w *worker) recoverIfLost(s *sandbox, err error) error {
	for errors.Is(err, errLost) {
		w.busyWith, s.paused, s.terminating = s, false, false
		w.faults.victims.Delete(s.id) // another loss needs another fault
		s.contents.loseMemory()
		var way string
		switch choice := w.random.IntN(3); {
		case choice == 0:
			way, err = "terminated", w.terminateLost(s)
		case choice == 1 && len(s.checkpoints) > 0:
			way, err = "rolled back", w.verifyAfter(w.rollback, s)
		default:
			way, err = "booted from its disks", w.verifyAfter(w.bootFromDisks, s)
		}
		w.counts.add("lost sandboxes", way, 1)
		if err != nil {
			err = fmt.Errorf("%s was lost, and then %s: %w", s.id, way, err)
		}
	}
	return err
}

func (w *worker) verifyAfter(change func(*sandbox) error, s *sandbox) error {
	if err := change(s); err != nil {
		return err
	}
	return w.verify(s)
}

func (w *worker) bootFromDisks(s *sandbox) error {
	return w.retry(s, func(ctx context.Context) error {
		return w.startingVM(s, func() error { return errorOf(w.host.Sandbox(s.id).Resume(ctx, api.ResumeRequest{DiscardMemory: true})) })
	})
}

// terminateLost terminates a lost sandbox, and checks its last commit if it has a workspace.
func (w *worker) terminateLost(s *sandbox) error {
	revisions, err := w.finish(s)
	for _, revision := range revisions {
		err = errors.Join(err, w.export(revision))
	}
	return err
}
