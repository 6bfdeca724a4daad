package diskstore

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/sparse"
)

const (
	diskPrefix = "disk-"
	// An import is the store's copy of a file from outside, such as a template's disk. It is named after that file's inode.
	importPrefix = "import-"
	// secretMode marks a disk whose blocks are overwritten before they are freed.
	secretMode = fs.ModeSticky
)

// anchorsDir holds the anchors. An anchor is one more hard link to a disk's symlink or to an imported file, named as the file is in the store.
// A file whose only link is its anchor is unused.
func anchorsDir(state home.Dir) string { return filepath.Join(state.Disks(), "anchors") }

func (s *Store) anchor(name string) string { return filepath.Join(anchorsDir(s.state), name) }

// Holds reports whether a path is the symlink of a disk in the store.
func (s *Store) Holds(path string) bool {
	target, _ := os.Readlink(path)
	return s.isOpen() && filepath.Dir(target) == s.Dir()
}

// Clone is sparse.Clone, but puts the copy in the store if the store is open.
func (s *Store) Clone(path, source string) (*os.File, error) {
	if !s.isOpen() {
		return sparse.Clone(path, source)
	}
	s.files.RLock()
	defer s.files.RUnlock()
	name := diskPrefix + strings.ToLower(rand.Text())
	stored := filepath.Join(s.Dir(), name)
	clone, err := s.cloneInto(stored, source)
	if err != nil {
		return nil, err
	}
	if err = os.Symlink(stored, s.anchor(name)); err == nil {
		err = os.Link(s.anchor(name), path)
	}
	if err != nil {
		return nil, errors.Join(err, clone.Close(), os.Remove(stored), os.RemoveAll(s.anchor(name)))
	}
	return clone, nil
}

func (s *Store) cloneInto(stored, source string) (*os.File, error) {
	info, err := os.Stat(source)
	if err != nil {
		return nil, err
	}
	if !s.Holds(source) {
		if stat := info.Sys().(*syscall.Stat_t); stat.Nlink == 1 {
			return s.copyIn(stored, source, stat) // a file with one name has no other user, so it is not kept as an import
		} else if source, err = s.importOnce(source, stat); err != nil {
			return nil, err
		}
	}
	clone, err := sparse.Clone(stored, source)
	if err == nil && info.Mode()&secretMode != 0 {
		if err := clone.Chmod(0o444 | secretMode); err != nil {
			return nil, errors.Join(err, clone.Close(), os.Remove(stored))
		}
	}
	return clone, err
}

func (s *Store) copyIn(stored, source string, stat *syscall.Stat_t) (*os.File, error) {
	release, err := s.space.reserve(stat.Blocks * 512)
	if err != nil {
		return nil, err
	}
	defer release()
	return sparse.Clone(stored, source)
}

// importOnce returns the store's copy of a file. The copy stays for as long as the file does.
func (s *Store) importOnce(source string, stat *syscall.Stat_t) (string, error) {
	s.importing.Lock()
	defer s.importing.Unlock()
	name := fmt.Sprint(importPrefix, stat.Ino)
	stored := filepath.Join(s.Dir(), name)
	var known syscall.Stat_t
	if syscall.Stat(stored, &known) == nil && known.Mtim == stat.Mtim {
		return stored, nil
	}
	if err := s.removeImport(name); err != nil {
		return "", err
	}
	// The anchor also keeps any other file from getting the inode's number.
	if err := os.Link(source, s.anchor(name)); err != nil {
		return "", err
	}
	imported, err := s.copyIn(stored, source, stat)
	if err != nil {
		return "", errors.Join(err, os.Remove(s.anchor(name)))
	}
	defer imported.Close()
	return stored, pathError("set the time of", stored, syscall.UtimesNano(stored, []syscall.Timespec{stat.Mtim, stat.Mtim}))
}

// UniqueBytes returns how much of the store would be free if a folder were removed.
func (s *Store) UniqueBytes(dir string) (total int64) {
	const folderAndAnchor = 2
	entries, _ := os.ReadDir(dir) // a folder that has just gone holds nothing
	for _, entry := range entries {
		var stat syscall.Stat_t
		path := filepath.Join(dir, entry.Name())
		if entry.Type() != fs.ModeSymlink || !s.Holds(path) || syscall.Lstat(path, &stat) != nil || stat.Nlink != folderAndAnchor {
			continue
		}
		if disk, err := os.Open(path); err == nil {
			own, _ := unshared(disk)
			total += sparse.Total(own)
			disk.Close()
		}
	}
	return total
}

// unshared lists the parts of a file whose blocks no other file has.
func unshared(file *os.File) (own []sparse.Extent, _ error) {
	placements, err := sparse.Placements(file)
	for _, placement := range placements {
		if !placement.Shared {
			own = append(own, placement.Extent)
		}
	}
	return own, err
}

// MarkSecret marks a disk, and every later clone of it, to be overwritten when it is removed. The store is a file
// in the state folder, so a backup of the folder would otherwise hold the disk's freed blocks.
func (s *Store) MarkSecret(path string) error {
	if !s.Holds(path) {
		return nil
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return os.Chmod(path, info.Mode()|secretMode)
}
