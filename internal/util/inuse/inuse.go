// Package inuse keeps a named thing from being removed while somebody is using it.
package inuse

import "sync"

// Set counts the users of each name. Its zero value is ready, and it is safe for concurrent use.
type Set struct {
	mu    sync.Mutex
	users map[string]int
	// removals has a channel for each name that is being removed, which is closed when the removal ends.
	removals map[string]chan struct{}
}

// Use marks the names as in use until release is called. It first waits for any removal of those names to end,
// so the caller must look a thing up after Use, and may then find that it is gone.
func (s *Set) Use(names ...string) (release func()) {
	for _, name := range names {
		s.lockWhenNotBeingRemoved(name)
		s.users[name]++
		s.mu.Unlock()
	}
	return sync.OnceFunc(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, name := range names {
			s.users[name]--
			if s.users[name] == 0 {
				delete(s.users, name)
			}
		}
	})
}

// RemoveIfUnused calls remove unless the name is in use, and reports whether it did. No use begins while remove runs.
func (s *Set) RemoveIfUnused(name string, remove func() error) (unused bool, _ error) {
	s.lockWhenNotBeingRemoved(name)
	if s.users[name] > 0 {
		s.mu.Unlock()
		return false, nil
	}
	ended := make(chan struct{})
	s.removals[name] = ended
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.removals, name)
		close(ended)
	}()
	return true, remove()
}

func (s *Set) lockWhenNotBeingRemoved(name string) {
	for {
		s.mu.Lock()
		if s.users == nil {
			s.users, s.removals = map[string]int{}, map[string]chan struct{}{}
		}
		ended := s.removals[name]
		if ended == nil {
			return
		}
		s.mu.Unlock()
		<-ended
	}
}
