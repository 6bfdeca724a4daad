package firecracker

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/diskstore"
)

const cutAttempts = 3

// disk is a writable disk, a raw file. Firecracker has no layers, so a snapshot gets a copy, the cut. The cut is made before
// the pause, and brought up to date inside it only if the guest has written since.
//
// The disk's modification time shows whether the guest has written. It is set to zero before each copy, and any write advances it.
type disk struct {
	*os.File
	store *diskstore.Store
	// reflinks says that a copy shares the disk's blocks, and so costs next to nothing.
	reflinks bool
	// copied is the cut that this capture has copied block by block, if any.
	copied *os.File
}

// disks are a machine's writable disks, by number.
type disks []*disk

func (m *machine) diskPath(number int) string { return filepath.Join(m.dir, vmm.DiskName(number)) }

func (m *machine) openDisks() (all disks, _ error) {
	for number := range m.shape.DiskSizes() {
		file, err := os.Open(m.diskPath(number))
		if err != nil {
			all.close()
			return nil, err
		}
		d := &disk{File: file, reflinks: m.driver.store.Holds(file.Name())}
		if d.reflinks {
			d.store = m.driver.store
		} else {
			d.reflinks = m.canReflink()
		}
		all = append(all, d)
	}
	return all, nil
}

func (all disks) each(do func(*disk) error) error {
	for _, d := range all {
		if err := do(d); err != nil {
			return err
		}
	}
	return nil
}

func (all disks) close() {
	for _, d := range all {
		d.Close()
		d.copied.Close()
	}
}

func (d *disk) cutPath() string { return d.Name() + ".cut" }

func (d *disk) cutIsCurrent() bool {
	info, err := d.Stat()
	_, noCut := os.Stat(d.cutPath())
	return err == nil && noCut == nil && info.ModTime().Unix() == 0
}

// prepareCut makes the cut while the guest runs. It also syncs the disk, which Firecracker would otherwise do inside the pause.
func (d *disk) prepareCut(ctx context.Context) error {
	for range cutAttempts {
		if err := d.cut(); err != nil {
			return err
		}
		if err := errors.Join(d.Sync(), ctx.Err()); err != nil || d.cutIsCurrent() {
			return err
		}
	}
	return nil
}

// cut brings the cut up to date. The cut's file has its final name only while it is complete.
func (d *disk) cut() error {
	if d.cutIsCurrent() {
		return nil
	}
	staged := d.cutPath() + ".new"
	if err := os.RemoveAll(staged); err != nil {
		return err
	}
	if err := os.Rename(d.cutPath(), staged); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	// Setting the time waits for any write that is under way.
	if err := os.Chtimes(d.Name(), time.Time{}, time.Unix(0, 0)); err != nil {
		return err
	}
	if err := d.copyTo(staged); err != nil {
		return err
	}
	return os.Rename(staged, d.cutPath())
}

func (d *disk) copyTo(path string) error {
	if d.copied != nil {
		return sparse.Refresh(d.copied, d.File)
	}
	if err := os.RemoveAll(path); err != nil {
		return err
	}
	clone, err := d.store.Clone(path, d.Name())
	if err != nil {
		return err
	} else if d.reflinks {
		return clone.Close()
	}
	d.copied = clone
	return nil
}

// share gives the cut to a state. If the cut was copied block by block, the machine also keeps it for the next snapshot,
// unless a child is going to take the file over.
func (d *disk) share(state vmm.State, file string) error {
	switch {
	case state.Flat && d.store != nil:
		plain, err := sparse.Clone(state.Path(file), d.cutPath())
		if err != nil {
			return err
		}
		return errors.Join(plain.Close(), os.Remove(d.cutPath()))
	case d.reflinks || state.Handover != nil:
		return os.Rename(d.cutPath(), state.Path(file))
	}
	return os.Link(d.cutPath(), state.Path(file))
}

// copyDisks gives a new machine its own copies of a state's writable disks.
func (m *machine) copyDisks(from vmm.State) error {
	return from.Handover.Use(func(mayTake bool) (took bool, _ error) {
		for _, layer := range from.Layers {
			theirs, ours := from.Path(layer.File()), m.diskPath(layer.Disk())
			if mayTake && m.driver.store.Dir() == "" && hasOneName(theirs) && os.Rename(theirs, ours) == nil {
				took = true
				continue
			}
			clone, err := m.driver.store.Clone(ours, theirs)
			if err != nil {
				return took, err
			}
			if err := clone.Close(); err != nil {
				return took, err
			}
		}
		return took, nil
	})
}

func hasOneName(path string) bool {
	var stat syscall.Stat_t
	return syscall.Lstat(path, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFREG && stat.Nlink == 1
}

// MarkSecret also has the disk store overwrite the machine's disks when they are removed.
func (m *machine) MarkSecret() {
	m.Process.MarkSecret()
	for number := range m.shape.DiskSizes() {
		_ = m.driver.store.MarkSecret(m.diskPath(number)) // it fails only if the machine has just ended
	}
}
