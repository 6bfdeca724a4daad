package engine

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm/process"
)

// recover lists the newest generation of each sandbox that an earlier engine left, and removes the rest.
func (e *Engine) recover() error {
	var mu sync.Mutex
	var outdated []*sandbox
	newest := map[string]*sandbox{}
	keep := func(s *sandbox) {
		mu.Lock()
		defer mu.Unlock()
		if other := newest[s.ID]; other != nil {
			if other.Generation > s.Generation {
				s, other = other, s
			}
			outdated = append(outdated, other)
		}
		newest[s.ID] = s
	}
	var recovering sync.WaitGroup
	var err error
	for _, family := range e.Scopes.All() {
		for parent, open := range map[string]func(string) *sandbox{family.VMs(): e.adoptOrReclaim, family.Paused(): e.openPaused} {
			entries, unread := os.ReadDir(parent)
			err = errors.Join(err, unread)
			for _, entry := range entries {
				recovering.Go(func() {
					if s := open(filepath.Join(parent, entry.Name())); s != nil {
						keep(s)
					}
				})
			}
		}
	}
	recovering.Wait()
	for _, s := range outdated {
		if err := s.destroy(service.SandboxGone(s.ID, "it has moved on")); err != nil {
			e.Log.Error("cannot remove a leftover", "sandbox", s.ID, "error", err)
		}
	}
	e.mu.Lock()
	for _, s := range newest {
		s.Secrets.Open(e.SecretKey)
		e.recoverBinding(s)
		e.serve(s)
	}
	e.mu.Unlock()
	checkpoints, unread := e.checkpointIDs("")
	e.dropEphemeral(checkpoints)
	return errors.Join(err, unread)
}

func (e *Engine) adoptOrReclaim(dir string) *sandbox {
	log := e.Log.With("sandbox", filepath.Base(dir))
	s, err := e.adopt(dir)
	switch {
	case err == nil:
		log.Info("sandbox adopted")
	case errors.Is(err, jsonfile.ErrNewer):
		log.Warn("leaving a sandbox alone", "error", err)
	default:
		log.Info("removing a leftover", "why", err)
		if err := process.Reclaim(dir); err != nil {
			log.Error("cannot remove a leftover", "error", err)
		}
	}
	return s
}

func (e *Engine) adopt(dir string) (*sandbox, error) {
	var r record
	if err := jsonfile.Read(filepath.Join(dir, recordFile), recordVersion, &r); err != nil {
		return nil, err
	}
	machine, err := e.Host.Adopt(dir, r.Platform, r.Guest)
	if err != nil {
		return nil, err
	}
	s := e.onVM(machine)
	s.record = r
	return s, nil
}

// openPaused removes only what a termination had begun to. Anything else that does not open is still a user's work.
func (e *Engine) openPaused(dir string) *sandbox {
	s := &sandbox{family: e.Scopes.Of(dir)}
	err := jsonfile.Read(filepath.Join(dir, recordFile), recordVersion, &s.record)
	if errors.Is(err, fs.ErrNotExist) {
		err = os.RemoveAll(dir)
	} else if err == nil {
		if s.stored, err = snapshot.Open(dir); err == nil {
			return s
		}
	}
	if err != nil {
		e.Log.Warn("leaving a paused sandbox that cannot be read", "error", err)
	}
	return nil
}
