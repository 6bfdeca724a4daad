// Package diskstore gives guests' writable disks a filesystem with reflinks, on a host whose own filesystem has none.
//
// The store is XFS, in one file of the state folder. Where a disk would lie, there is a symlink into the store. Machines and
// snapshots share that symlink by hard link, as they share any file, so its link count tells whether the disk is still in use.
// docs/formats.md describes the store.
package diskstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/process"
)

// Store is a state folder's disk store. While the Store is nil or not open, disks are ordinary files.
type Store struct {
	state home.Dir
	log   *slog.Logger
	// space is nil unless the store is open.
	space *space

	// files is held for reading while a disk is added, and for writing while unused disks are looked for.
	files sync.RWMutex
	// importing is held while a file from outside the store is imported.
	importing sync.Mutex
	// collecting is held while unused disks are removed.
	collecting sync.Mutex

	removals chan struct{}
	stop     func()
}

// New returns the store of a state folder, which is not open yet.
func New(state home.Dir, log *slog.Logger) *Store {
	return &Store{state: state, log: log, removals: make(chan struct{}, 1)}
}

func (s *Store) isOpen() bool { return s != nil && s.space != nil }

// Exists reports whether a state folder has a store, which then holds some of the folder's data.
// It is also true if that cannot be checked, so that no store is ever replaced on a guess.
func Exists(state home.Dir) bool {
	_, err := os.Stat(imagePath(state))
	return !errors.Is(err, fs.ErrNotExist)
}

// Open mounts the store, and makes it first if there is none. The caller must have claimed the state folder.
func (s *Store) Open(ctx context.Context) error {
	unmountOrphans()
	existed := Exists(s.state)
	err := s.open(ctx, existed)
	switch {
	case err == nil:
		return nil
	case existed:
		return api.NewError(api.CodeSetupFailed, "cannot open "+imagePath(s.state)+", which holds sandboxes' disks", err.Error(),
			"Run the daemon as root, after `modprobe -a loop xfs`. A container needs --privileged. `dmesg` tells if the file is damaged.")
	}
	return errors.Join(err, Unmount(s.state), os.RemoveAll(s.state.Disks()))
}

func (s *Store) open(ctx context.Context, exists bool) error {
	if !exists {
		if err := format(ctx, s.state); err != nil {
			return err
		}
	}
	mounted, err := mount(s.state)
	if err != nil {
		return err
	}
	if err := s.recount(); err != nil {
		return errors.Join(err, mounted.close())
	}
	s.space = mounted
	s.maintainOnce(true)
	maintaining, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var maintainer sync.WaitGroup
	maintainer.Go(func() { s.maintain(maintaining) })
	s.stop = func() { cancel(); maintainer.Wait() }
	return nil
}

// NoteRemoval says that folders were removed which may have held the last link to a disk. It does not wait.
func (s *Store) NoteRemoval() {
	if s.isOpen() {
		select {
		case s.removals <- struct{}{}:
		default:
		}
	}
}

func (s *Store) maintain(ctx context.Context) {
	// Collection waits a moment, because removals come in bursts, right before work that a caller waits for.
	const removalDelay, collectEvery = 500 * time.Millisecond, 30 * time.Second
	for collectAt := time.Now().Add(collectEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-s.removals:
			if soon := time.Now().Add(removalDelay); soon.Before(collectAt) {
				collectAt = soon
			}
		case <-time.After(min(vmm.PollInterval(min(s.FreeSpace(), vmm.FreeSpace(string(s.state)))), time.Until(collectAt))):
			due := !time.Now().Before(collectAt)
			s.maintainOnce(due)
			if due {
				collectAt = time.Now().Add(collectEvery)
			}
		}
	}
}

func (s *Store) maintainOnce(collect bool) {
	if collect {
		if err := s.collect(); err != nil {
			s.log.Error("cannot remove unused disks", "error", err)
		}
	}
	if err := s.space.balance(); err != nil && !isFull(err) {
		s.log.Error("cannot resize the disk store", "error", err)
	}
}

// Dir returns the folder in which the store keeps disks, or "" if it is not open.
func (s *Store) Dir() string {
	if !s.isOpen() {
		return ""
	}
	return filesDir(s.state)
}

// FreeSpace is vmm.FreeSpace for the store, which grows by itself for as long as the host's disk has room.
func (s *Store) FreeSpace() int64 {
	if !s.isOpen() {
		return 1 << 40
	}
	return vmm.FreeSpace(s.Dir())
}

// Close unmounts the store, and removes it if it holds no disk. Running VMs keep their disks.
func (s *Store) Close() {
	if !s.isOpen() {
		return
	}
	s.stop()
	if err := s.close(); err != nil {
		s.log.Warn("cannot close the disk store", "error", err)
	}
}

func (s *Store) close() error {
	err := errors.Join(s.dropImports(), s.collect())
	disks, unread := os.ReadDir(s.Dir())
	if unread == nil && len(disks) == 0 {
		return errors.Join(s.space.close(), Unmount(s.state), os.RemoveAll(s.state.Disks()))
	}
	// Nothing grows the store until the next daemon starts, so running guests get their room now.
	return errors.Join(err, s.space.prepareToClose(s.unwrittenBytes()), s.space.close(), Unmount(s.state))
}

// unwrittenBytes returns how much the running machines may still add to their disks.
func (s *Store) unwrittenBytes() (total int64) {
	machines, _ := os.ReadDir(s.state.VMs()) // the store then keeps its least spare room
	for _, machine := range machines {
		if process.HasEnded(filepath.Join(s.state.VMs(), machine.Name())) {
			continue
		}
		for number := range vmm.MaxVolumes + 1 {
			if info, err := os.Stat(filepath.Join(s.state.VMs(), machine.Name(), vmm.DiskName(number))); err == nil {
				total += info.Size()
			}
		}
	}
	return total
}

func pathError(operation, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: operation, Path: path, Err: err}
}

func errNoRoom(bytes int64) error {
	return api.NewError(api.CodeDiskFull, fmt.Sprintf("cannot store a disk of %d MiB", bytes>>20), "the host's disk is all but full",
		"Free space under MITOS_HOME, for instance with `mitos gc --all` or `mitos template rm`.")
}
