package diskstore

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"mitos.run/mitos/internal/util/sparse"
)

// Collect frees unused disks now, and gives their space back to the host. The store also does that by itself, within a minute.
func (s *Store) Collect() error {
	if !s.isOpen() {
		return nil
	}
	if err := s.collect(); err != nil {
		return err
	}
	if err := s.space.balance(); !isFull(err) {
		return err
	}
	return nil
}

// collect removes the disks and imports to which only their anchor links. Nothing can link to such a file again.
func (s *Store) collect() error {
	s.collecting.Lock()
	defer s.collecting.Unlock()
	unused, err := s.findUnused()
	for _, name := range unused {
		err = errors.Join(err, s.remove(name))
	}
	return err
}

func (s *Store) findUnused() (names []string, _ error) {
	s.files.Lock()
	defer s.files.Unlock()
	anchors, err := os.ReadDir(anchorsDir(s.state))
	for _, anchor := range anchors {
		var stat syscall.Stat_t
		if syscall.Lstat(s.anchor(anchor.Name()), &stat) == nil && stat.Nlink == 1 {
			names = append(names, anchor.Name())
		}
	}
	return names, err
}

func (s *Store) remove(name string) error {
	stored := filepath.Join(s.Dir(), name)
	info, err := os.Stat(stored)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err == nil && info.Mode()&secretMode != 0 {
		if err := wipe(stored); err != nil {
			return err
		}
	}
	// XFS frees the blocks of a truncated file at once, but those of a removed file only some time later.
	if err := os.Truncate(stored, 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.RemoveAll(stored); err != nil {
		return err
	}
	return os.RemoveAll(s.anchor(name))
}

// wipe overwrites the blocks that no other file shares.
func wipe(path string) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	// A write that is still under way could give the file other blocks.
	if err := file.Sync(); err != nil {
		return err
	}
	own, err := unshared(file)
	if err != nil {
		return err
	}
	zeros := make([]byte, 1<<20)
	for _, extent := range slices.Concat(sparse.Batches(own, int64(len(zeros)))...) {
		if _, err := file.WriteAt(zeros[:extent.Length], extent.Offset); err != nil {
			return err
		}
	}
	return file.Sync()
}

func (s *Store) dropImports() error {
	stored, err := os.ReadDir(filesDir(s.state))
	for _, file := range stored {
		if strings.HasPrefix(file.Name(), importPrefix) {
			err = errors.Join(err, s.removeImport(file.Name()))
		}
	}
	return err
}

// removeImport removes the anchor last, since it keeps any other file from getting the inode number in the import's name.
func (s *Store) removeImport(name string) error {
	if err := os.RemoveAll(filepath.Join(filesDir(s.state), name)); err != nil {
		return err
	}
	return os.RemoveAll(s.anchor(name))
}

// recount repairs the link counts. A copied state folder may have lost its hard links. A moved state folder has its
// store mounted at another path. A crash may have left a disk without an anchor.
func (s *Store) recount() error {
	if err := s.dropImports(); err != nil {
		return err
	}
	if err := os.MkdirAll(anchorsDir(s.state), 0o700); err != nil {
		return err
	}
	stored, err := os.ReadDir(filesDir(s.state))
	if err != nil {
		return err
	}
	isStored := map[string]bool{}
	for _, file := range stored {
		isStored[file.Name()] = true
		if err := s.ensureAnchor(file.Name()); err != nil {
			return err
		}
	}
	for _, folder := range s.state.Working() {
		// The separator makes the walk follow a folder that is itself a symlink.
		err := filepath.WalkDir(folder+"/", func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.Type() != fs.ModeSymlink {
				return err
			}
			target, err := os.Readlink(path)
			if name := filepath.Base(target); err == nil && isStored[name] {
				return relink(s.anchor(name), path)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) ensureAnchor(name string) error {
	stored := filepath.Join(filesDir(s.state), name)
	if target, _ := os.Readlink(s.anchor(name)); target == stored {
		return nil
	}
	if err := os.RemoveAll(s.anchor(name)); err != nil {
		return err
	}
	return os.Symlink(stored, s.anchor(name))
}

// relink makes path a hard link to the anchor, unless it already is.
func relink(anchor, path string) error {
	wanted, noAnchor := os.Lstat(anchor)
	found, missing := os.Lstat(path)
	if err := errors.Join(noAnchor, missing); err != nil || os.SameFile(wanted, found) {
		return err
	}
	staged := path + ".new"
	if err := os.RemoveAll(staged); err != nil {
		return err
	}
	if err := os.Link(anchor, staged); err != nil {
		return err
	}
	return os.Rename(staged, path)
}
