// Package scope says where guests' memory and disks lie. With encryption, each template and each family of sandboxes has a key and a
// container of its own, which are shredded once it holds nothing. Without it, all share the state folder. docs/encryption.md describes it.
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
	// nodeKind holds what is nobody's, such as a kernel that has booted.
	nodeKind     = "node-"
	templateKind = "template-"
	familyKind   = "family-"
	passingKind  = "passing-"
)

// Scope is a place for working files. Files are put there only by those who hold it.
type Scope struct {
	// ID is empty without encryption.
	ID string
	// Dir has the working folders.
	home.Dir
	set *Set

	mu      sync.Mutex
	holders int
	// gone says that it was shredded, or closed.
	gone bool
}

func (s *Scope) is(kind string) bool { return strings.HasPrefix(s.ID, kind) }

func (s *Scope) lent() string { return filepath.Join(string(s.Dir), dirtree.Lent) }

// Hold keeps the scope until Release. Until the set is closed, it fails only on one that held nothing. A nil Scope counts as such.
func (s *Scope) Hold() error {
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !s.gone {
			s.holders++
			return nil
		}
	}
	return api.NewError(api.CodeNotFound, "the request was cut short", "what it is about has just been removed", "Check that it is still listed.")
}

// Release undoes Hold, and calls Settle.
func (s *Scope) Release() {
	s.mu.Lock()
	s.holders--
	s.mu.Unlock()
	if err := s.Settle(); err != nil {
		s.set.log.Error("cannot shred a scope; the next start tries again", "scope", s.ID, "error", err)
	}
}

// Settle is for whoever has removed files. Unless the scope is held, it gives back what it has borrowed and no longer uses,
// and is shredded if it holds nothing.
func (s *Scope) Settle() error {
	if s == nil {
		return nil
	} else if s.ID == "" {
		s.set.Disks.NoteRemoval()
		return nil
	}
	s.mu.Lock()
	// One that somebody has unmounted only looks empty.
	if s.holders > 0 || s.gone || !exists(s.VMs()) {
		s.mu.Unlock()
		return nil
	}
	lenders, err := s.tidy()
	s.mu.Unlock()
	for _, lender := range lenders {
		err = errors.Join(err, lender.Settle())
	}
	return err
}

// CollectDisks frees the blocks of removed disks now, where Settle would leave that to the disk store.
func (s *Scope) CollectDisks() error {
	if s == nil {
		return nil
	}
	return s.set.Disks.Collect()
}

// tidy needs the lock. It returns the scopes that it now owes nothing.
func (s *Scope) tidy() (lenders []*Scope, err error) {
	named := s.is(nodeKind) || exists(s.nameFile())
	if !named && s.is(templateKind) {
		err = empty(s.Cache())
	}
	// Loans come last, since one is made before the file that it is of can go.
	if s.gone = !named && !slices.ContainsFunc([]string{s.VMs(), s.Paused(), s.Checkpoints(), s.Templates(), s.lent()}, hasEntries); s.gone {
		return s.set.repay(s.ID, nil), s.set.shred(s.ID)
	} else if s.is(templateKind) {
		lenders = s.set.repay(s.ID, s.borrowed())
	}
	return lenders, err
}

// borrowed returns the files that a template's scope has symlinks to.
func (s *Scope) borrowed() map[string]bool {
	loans := map[string]bool{}
	for _, dir := range s.Working() {
		_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type() == fs.ModeSymlink {
				target, _ := os.Readlink(path)
				loans[target] = true
			}
			return nil // what is removed meanwhile needs no loan
		})
	}
	return loans
}

// repay ends a borrower's loans, but for those to keep. It returns the scopes that it then owes nothing.
func (set *Set) repay(borrower string, keep map[string]bool) (lenders []*Scope) {
	for _, lender := range set.All() {
		if !lender.is(templateKind) && !lender.is(nodeKind) {
			continue
		}
		dir := filepath.Join(lender.lent(), borrower)
		loans, _ := os.ReadDir(dir)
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

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// hasEntries also holds for a folder that cannot be read, since nothing is shredded on a guess.
func hasEntries(dir string) bool {
	entries, err := os.ReadDir(dir)
	return len(entries) > 0 || err != nil && !errors.Is(err, fs.ErrNotExist)
}

// empty keeps the folder itself, which could not be made again on a full disk.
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
