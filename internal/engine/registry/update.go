package registry

import (
	"errors"

	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/service"
)

// Storing says how an update reaches the sandbox's record on disk.
type Storing int

const (
	// MustStore makes the update fail if the record cannot be written. A paused sandbox's record is always written durably.
	MustStore Storing = iota
	// MustStoreDurably is like MustStore, and the record also survives a power cut.
	MustStoreDurably
	// TryToStore lets the update take effect even if the record cannot be written, as on a full disk.
	TryToStore
	// DoNotStore is for an update that changes nothing in the record.
	DoNotStore
)

// ErrUnchanged is returned by an edit that finds nothing to do. Update then returns the sandbox as it is, and no error.
var ErrUnchanged = errors.New("nothing to update")

// Update applies edit to a copy of the sandbox as it is now, stores the record, and lists the copy.
// It fails if the sandbox has been removed, or if the edit makes a change of phase that is not allowed.
// The copy shares its maps and slices with the original, so an edit must replace those and not change them.
func (r *Registry) Update(id string, storing Storing, edit func(*Sandbox) error) (*Sandbox, error) {
	listed := r.entry(id)
	if listed != nil {
		listed.updating.Lock()
		defer listed.updating.Unlock()
	}
	if listed == nil || r.entry(id) != listed {
		return nil, service.SandboxGone(id, "it has just ended")
	}
	before := listed.current.Load()
	after := *before
	if err := edit(&after); errors.Is(err, ErrUnchanged) {
		return before, nil
	} else if err != nil {
		return nil, err
	}
	if err := lifecycle.CheckTransition(before.Phase, after.Phase); err != nil {
		return nil, err
	}
	if storing != DoNotStore {
		err := r.Store(&after, storing == MustStoreDurably)
		if err != nil && storing != TryToStore {
			return nil, err
		} else if err != nil {
			r.log.Warn("cannot store a sandbox's record", "sandbox", id, "error", err)
		}
	}
	r.mu.Lock()
	r.unindexName(before)
	r.indexName(&after)
	listed.current.Store(&after)
	r.mu.Unlock()
	r.observe(before, &after)
	return &after, nil
}

// Amend is Update for a change to the record alone.
func (r *Registry) Amend(id string, storing Storing, edit func(*Record)) (*Sandbox, error) {
	return r.Update(id, storing, func(s *Sandbox) error {
		edit(&s.Record)
		return nil
	})
}

// Store writes the record of a sandbox that is not listed yet. The record of a listed sandbox is written by Update.
func (r *Registry) Store(s *Sandbox, durable bool) error {
	record := s.Record
	record.PausedForIdleness = s.Phase == lifecycle.IdlePaused
	// These two texts can quote the console, which stays off the disk if the guest holds secrets.
	if s.Secrets.InGuest() && s.WasLost() {
		record.Loss.Cause = "its VMM exited"
	}
	if s.Secrets.InGuest() && s.Workspace.Failure != "" {
		record.Workspace.Failure = "its last commit failed"
	}
	return r.records.Write(s.Dir, record, durable || s.Phase.IsPaused())
}

// StoreAll writes the records of one request's new sandboxes, so that a crash leaves all of the sandboxes or none.
func (r *Registry) StoreAll(sandboxes []*Sandbox) error {
	first, others := sandboxes[0], sandboxes[1:]
	if len(others) == 0 {
		return r.Store(first, false)
	}
	unfinished := *first
	for _, s := range others {
		unfinished.UnfinishedFork = append(unfinished.UnfinishedFork, s.ID)
	}
	for _, s := range append([]*Sandbox{&unfinished}, others...) {
		if err := r.Store(s, false); err != nil {
			return err
		}
	}
	return r.Store(first, false)
}

// noticeLoss returns an entry's sandbox. If the sandbox's VMM has exited, the sandbox first becomes lost.
// So a caller whose request has just failed with sandbox_lost never reads that the sandbox still runs.
func (r *Registry) noticeLoss(listed *entry) *Sandbox {
	isLost := func(s *Sandbox) bool { return s.Phase.HasVM() && machine.HasExited(s.Machine) }
	if s := listed.current.Load(); isLost(s) {
		// The update fails only if the sandbox has just been removed.
		_, _ = r.Update(s.ID, TryToStore, func(s *Sandbox) error {
			if !isLost(s) {
				return ErrUnchanged
			}
			s.Lose(s.Machine.LossError().Cause)
			return nil
		})
	}
	return listed.current.Load()
}
