package registry

import (
	"fmt"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
)

// ReserveName keeps a name for a sandbox that is being created, until release is called. An empty name needs no reservation.
// The name may be that of a lost sandbox, which keeps the name until the creator calls TakeNameFromLost.
func (r *Registry) ReserveName(name string) (release func(), _ error) {
	if name == "" {
		return func() {}, nil
	}
	_, _ = r.Find(name) // Find marks the name's holder as lost if its VM has just died
	r.mu.Lock()
	defer r.mu.Unlock()
	if holder := r.entries[r.idsByName[name]]; r.reservedNames[name] || holder != nil && holder.current.Load().Phase != lifecycle.Lost {
		return nil, nameTaken(name)
	}
	r.reservedNames[name] = true
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.reservedNames, name)
	}, nil
}

// TakeNameFromLost takes a reserved name away from the lost sandbox that has it, if one does. That sandbox stays listed under its id.
// It fails if the sandbox has been resumed since the name was reserved.
func (r *Registry) TakeNameFromLost(name string) error {
	holder := r.entry(name)
	if holder == nil {
		return nil
	}
	_, err := r.Update(holder.current.Load().ID, MustStore, func(s *Sandbox) error {
		if s.Phase != lifecycle.Lost {
			return nameTaken(name)
		}
		s.Name = ""
		return nil
	})
	if api.HasCode(err, api.CodeNotFound) {
		return nil
	}
	return err
}

func nameTaken(name string) error {
	return api.NewError(api.CodeConflict, fmt.Sprintf("cannot name a sandbox %q", name), "another sandbox has that name",
		"Choose another name, or terminate the other sandbox.")
}

// indexName needs the lock.
func (r *Registry) indexName(s *Sandbox) {
	if s.Name != "" {
		r.idsByName[s.Name] = s.ID
	}
}

// unindexName needs the lock.
func (r *Registry) unindexName(s *Sandbox) { delete(r.idsByName, s.Name) }
