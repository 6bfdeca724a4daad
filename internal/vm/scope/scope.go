// Package scope decides where the memory and disks of VMs and snapshots are kept.
//
// With encryption, each template and each family of sandboxes has a scope of its own: a key and an encrypted container.
// Both are shredded once the scope is empty. Hard links cannot cross containers, so a scope borrows a template's files
// by symlink, and the lending scope keeps each such loan alive. Without encryption, the state folder is the only scope.
// docs/encryption.md has the details.
package scope

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/dirtree"
)

// An ID begins with its scope's kind.
const (
	// The node's scope holds what belongs to no user, such as the snapshot of a booted kernel.
	nodeKind     = "node-"
	templateKind = "template-"
	familyKind   = "family-"
	// A temporary scope lasts for one operation.
	temporaryKind = "passing-"
)

// Scope is a place for working files. A caller must hold the scope while it adds files.
type Scope struct {
	// ID is empty without encryption.
	ID string
	// Dir has the working folders.
	home.Dir
	set *Set

	mu      sync.Mutex
	holders int
	// gone says that the scope has been shredded or closed.
	gone bool
}

func (s *Scope) is(kind string) bool { return strings.HasPrefix(s.ID, kind) }

// lent returns the folder that keeps alive the files which other scopes have borrowed.
func (s *Scope) lent() string { return filepath.Join(string(s.Dir), dirtree.Lent) }

// Hold keeps the scope from being shredded until Release. It fails if the scope is nil, has been shredded or has been closed.
func (s *Scope) Hold() error {
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !s.gone {
			s.holders++
			return nil
		}
	}
	return api.NewError(api.CodeNotFound, "the request was cut short", "the object that it refers to has just been removed", "Check that the object is still listed.")
}

// Release undoes Hold, and calls Tidy.
func (s *Scope) Release() {
	s.mu.Lock()
	s.holders--
	s.mu.Unlock()
	if err := s.Tidy(); err != nil {
		s.set.log.Error("cannot shred a scope; the next start tries again", "scope", s.ID, "error", err)
	}
}

// Tidy must be called after files are removed from the scope. It ends the loans that the scope no longer uses,
// and shreds the scope if it is empty. It does nothing while the scope is held.
func (s *Scope) Tidy() error {
	if s == nil {
		return nil
	} else if s.ID == "" {
		s.set.Disks.NoteRemoval()
		return nil
	}
	s.mu.Lock()
	// A scope that somebody has unmounted looks empty, but is not.
	if s.holders > 0 || s.gone || !exists(s.VMs()) {
		s.mu.Unlock()
		return nil
	}
	lenders, err := s.tidy()
	s.mu.Unlock()
	for _, lender := range lenders {
		err = errors.Join(err, lender.Tidy())
	}
	return err
}

// CollectDisks frees the blocks of removed disks at once. Tidy leaves the disk store to free them later.
func (s *Scope) CollectDisks() error {
	if s == nil {
		return nil
	}
	return s.set.Disks.Collect()
}

// tidy does the work of Tidy, and needs the lock. It returns the scopes from which this scope has stopped borrowing.
func (s *Scope) tidy() (lenders []*Scope, err error) {
	named := s.is(nodeKind) || exists(s.nameFile())
	if !named && s.is(templateKind) {
		err = empty(s.Cache())
	}
	// The folder of loans is checked last, because a loan is made before the lent file's other names are removed.
	if !named && !slices.ContainsFunc([]string{s.VMs(), s.Paused(), s.Checkpoints(), s.Templates(), s.lent()}, hasEntries) {
		s.gone = true
		return s.set.endLoans(s.ID, nil), s.set.shred(s.ID)
	}
	if !s.is(templateKind) {
		return nil, err
	}
	inUse, unread := s.borrowed()
	if unread != nil {
		return nil, errors.Join(err, unread)
	}
	return s.set.endLoans(s.ID, inUse), err
}

// borrowed returns the files that a template's scope has symlinks to. It fails unless it has seen them all.
func (s *Scope) borrowed() (map[string]bool, error) {
	loans := map[string]bool{}
	for _, dir := range s.Working() {
		err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type() == fs.ModeSymlink {
				var target string
				target, err = os.Readlink(path)
				loans[target] = true
			}
			if errors.Is(err, fs.ErrNotExist) {
				return nil // a file that has just been removed needs no loan
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return loans, nil
}

// endLoans ends a borrower's loans, except for the paths in keep. It returns the scopes that have stopped lending to the borrower.
func (set *Set) endLoans(borrower string, keep map[string]bool) (lenders []*Scope) {
	for _, lender := range set.All() {
		if !lender.is(templateKind) && !lender.is(nodeKind) {
			continue
		}
		dir := filepath.Join(lender.lent(), borrower)
		loans, _ := os.ReadDir(dir) // a loan that cannot be listed stays
		for _, loan := range loans {
			if path := filepath.Join(dir, loan.Name()); !keep[path] {
				os.Remove(path)
			}
		}
		if os.Remove(dir) == nil {
			lenders = append(lenders, lender)
		}
	}
	return lenders
}

// exists is also true if the path cannot be checked, since nothing is shredded on a guess.
func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// hasEntries is also true for a folder that cannot be read, since nothing is shredded on a guess.
func hasEntries(dir string) bool {
	entries, err := os.ReadDir(dir)
	return len(entries) > 0 || err != nil && !errors.Is(err, fs.ErrNotExist)
}

// empty removes a folder's content. It keeps the folder itself, which could not be made again on a full disk.
func empty(dir string) error {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return os.Mkdir(dir, 0o700)
	}
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
	}
	return err
}
