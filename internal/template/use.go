package template

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

func (s *Store) serve(t *template) error {
	s.mu.Lock()
	finish, err := s.retire(t.Name)
	s.byName[t.Name] = t
	s.mu.Unlock()
	finish()
	return err
}

// retire stops serving a name, and needs the lock. Its caller then calls finish without the lock, since that may shred a container.
// The record goes first, so that a crash cannot bring the template back in part.
func (s *Store) retire(name string) (finish func(), _ error) {
	t := s.byName[name]
	if t == nil {
		return func() {}, nil
	}
	if err := os.Remove(filepath.Join(t.dir, recordFile)); err != nil && !errors.Is(err, os.ErrNotExist) {
		return func() {}, err
	}
	delete(s.byName, name)
	t.retired, t.users = true, t.users+1
	return func() { s.release(t) }, nil
}

// discard removes a template, unless another has taken its name.
func (s *Store) discard(t *template) {
	finish := func() {}
	s.mu.Lock()
	if s.byName[t.Name] == t {
		finish, _ = s.retire(t.Name) // if it stays, its next user learns that it is damaged
	}
	s.mu.Unlock()
	finish()
}

func named(name string) func(*template) bool {
	return func(t *template) bool { return t.Name == name }
}

// use returns a template that matches, or nil. Its folder stays until release.
func (s *Store) use(match func(*template) bool) *template {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.byName {
		if match(t) {
			t.users++
			return t
		}
	}
	return nil
}

// useAgain is use for a template that the caller is using already.
func (s *Store) useAgain(t *template) *template {
	s.mu.Lock()
	defer s.mu.Unlock()
	t.users++
	return t
}

// useAll is use for every template.
func (s *Store) useAll() (all []*template, release func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.byName)) {
		all = append(all, s.byName[name])
		s.byName[name].users++
	}
	return all, func() {
		for _, t := range all {
			s.release(t)
		}
	}
}

func (s *Store) release(t *template) {
	s.mu.Lock()
	t.users--
	last := t.users == 0 && t.retired
	s.mu.Unlock()
	if last {
		s.removeFolder(t)
	}
}

func (s *Store) removeFolder(t *template) {
	if err := errors.Join(os.RemoveAll(t.dir), t.site.Settle()); err != nil {
		s.Log.Warn("cannot remove a template's folder", "error", err)
	}
}
