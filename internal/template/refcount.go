package template

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// This file counts references to templates, so that a replaced or removed template keeps its files while it is in use.

// serve puts t in service, and retires any template of the same name.
func (s *Store) serve(t *template) error {
	s.mu.Lock()
	finish, err := s.retire(t.Name)
	s.byName[t.Name] = t
	s.mu.Unlock()
	finish()
	return err
}

// retire takes a name out of service. The caller must hold s.mu, and must call finish after unlocking,
// because finish may have to shred an encrypted container.
// The record is removed first, so that a crash cannot bring back a partly deleted template.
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

// discard removes t, unless another template has taken its name.
func (s *Store) discard(t *template) {
	finish := func() {}
	s.mu.Lock()
	if s.byName[t.Name] == t {
		finish, _ = s.retire(t.Name) // if this fails, the next user finds the damage again
	}
	s.mu.Unlock()
	finish()
}

func named(name string) func(*template) bool {
	return func(t *template) bool { return t.Name == name }
}

// use takes a reference to a template that matches, or returns nil. The template's folder stays until release is called.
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

// useAgain takes another reference to a template that the caller is already using.
func (s *Store) useAgain(t *template) *template {
	s.mu.Lock()
	defer s.mu.Unlock()
	t.users++
	return t
}

// useAll takes a reference to every template. It returns them sorted by name.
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
	if err := errors.Join(os.RemoveAll(t.dir), t.scope.Tidy()); err != nil {
		s.Log.Warn("cannot remove a template's folder", "error", err)
	}
}
