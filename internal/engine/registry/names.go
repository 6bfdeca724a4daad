package registry

import (
	"fmt"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
)

// ReserveName keeps a name for a sandbox that is being created, until release is called. An empty name needs no reservation.
// A lost sandbox gives its name up to the new sandbox, and stays listed under its id.
func (r *Registry) ReserveName(name string) (release func(), _ error) {
	if name == "" {
		return func() {}, nil
	}
	if holder, err := r.Find(name); err == nil && holder.Phase == lifecycle.Lost {
		_, err := r.Update(holder.ID, MustStore, func(s *Sandbox) error {
			if s.Phase != lifecycle.Lost {
				return ErrUnchanged
			}
			s.Name = ""
			return nil
		})
		if err != nil && !api.HasCode(err, api.CodeNotFound) {
			return nil, err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.idsByName[name] != "" || r.reservedNames[name] {
		return nil, api.NewError(api.CodeConflict, fmt.Sprintf("cannot name a sandbox %q", name), "another sandbox has that name",
			"Choose another name, or terminate the other sandbox.")
	}
	r.reservedNames[name] = true
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.reservedNames, name)
	}, nil
}

// indexName needs the lock.
func (r *Registry) indexName(s *Sandbox) {
	if s.Name != "" {
		r.idsByName[s.Name] = s.ID
	}
}

// unindexName needs the lock.
func (r *Registry) unindexName(s *Sandbox) {
	if r.idsByName[s.Name] == s.ID {
		delete(r.idsByName, s.Name)
	}
}
