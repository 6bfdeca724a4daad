package engine

import (
	"context"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/vm"
)

// lostRetention is how long a lost sandbox stays listed, so that its user can learn what happened.
const lostRetention = 10 * time.Minute

// serve lists a sandbox, in place of any with its id, and sees to its expiry, its idleness and its loss. It needs the lock.
func (e *Engine) serve(s *sandbox) {
	old := e.sandboxes[s.ID]
	if old == nil {
		s.life = e.newLife(s.ID)
	} else {
		s.life = old.life
	}
	e.sandboxes[s.ID] = s
	s.schedule()
	if s.paused() {
		return
	}
	if e.connect(s); old == nil || old.vm != s.vm {
		go e.watch(s.ID, s.vm)
	}
}

func (e *Engine) watch(id string, machine *vm.VM) {
	select {
	case <-machine.Done():
	case <-machine.Machine.Exited():
	}
	e.mu.Lock()
	s := e.sandboxes[id]
	listed := s != nil && s.vm == machine
	if listed {
		s.expiry.Reset(lostRetention)
	}
	e.mu.Unlock()
	if !listed {
		return
	}
	e.counters.lost.Inc()
	// The cause is left out of the log, since it quotes the guest's console.
	e.Log.Warn("a sandbox's VM ended by itself", "sandbox", id)
	if err := machine.Destroy(machine.Loss()); err != nil {
		e.Log.Error("cannot remove a lost sandbox's files", "sandbox", id, "error", err)
	}
}

// change runs step on a sandbox as it then is, while no other step runs on it. Only a termination does not wait for that.
func (e *Engine) change(ctx context.Context, id string, step func(*sandbox) error) error {
	s, err := e.find(id)
	if err != nil {
		return err
	}
	unlock, err := e.changes.Lock(ctx, s.ID)
	if err != nil {
		return err
	}
	defer unlock()
	if s, err = e.find(s.ID); err != nil {
		return err
	}
	return step(s)
}

// changed is change for a caller who is told the outcome.
func (e *Engine) changed(ctx context.Context, id string, step func(*sandbox) error) (described api.Sandbox, err error) {
	err = e.change(ctx, id, func(s *sandbox) (err error) {
		if err = step(s); err == nil {
			described, err = e.Get(ctx, s.ID)
		}
		return err
	})
	return described, err
}

// amend changes a sandbox's record. It is a step of a change.
func (e *Engine) amend(s *sandbox, edit func(*record)) error {
	if s.lost() {
		return s.vm.Loss()
	}
	next := *s
	edit(&next.record)
	return e.replace(s, &next, next.remember)
}

// replace lists next in place of s once store has succeeded, unless s was terminated. It is a step of a change.
func (e *Engine) replace(s, next *sandbox, store func() error) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.sandboxes[s.ID] != s {
		return service.SandboxGone(s.ID, "it has just ended")
	}
	err := store()
	if err == nil {
		e.serve(next)
	}
	return err
}

// end terminates a sandbox for which no caller waits.
func (e *Engine) end(id, why string) {
	if _, err := e.finish(e.keeper.life, id, api.TerminateRequest{}, why); err != nil && !api.HasCode(err, api.CodeNotFound) {
		e.Log.Error("cannot end a sandbox", "sandbox", id, "code", api.AsError(err).Code)
	}
}

// terminate commits nothing.
func (e *Engine) terminate(id, why string) error {
	e.mu.Lock()
	s := e.lookup(id)
	if s != nil {
		e.noteFate(s, why)
		delete(e.sandboxes, s.ID)
		s.stopTimers()
	}
	e.mu.Unlock()
	if s == nil {
		return service.NoSandbox(id)
	}
	defer e.keeper.wake()
	defer e.dropEphemeral(s.Checkpoints)
	defer e.workspaces.Abandon(s.Workspace.Pending)
	e.Log.Info("sandbox ended", "sandbox", s.ID, "why", why)
	return s.destroy(service.SandboxGone(s.ID, why))
}
