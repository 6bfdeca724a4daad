package process

// This file ends the VMM of a folder that no Process watches.

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/vmm/cgroup"
)

// Stop ends the VMM of a folder if it still runs, and removes its cgroup and its console's pipe.
// If it cannot be sure that the VMM has ended, it fails and removes nothing. It is safe to repeat.
func Stop(dir string) error {
	if err := end(dir); err != nil {
		return err
	}
	if err := removeGroup(dir); err != nil {
		return err
	}
	// The cgroup's record goes too, so that a later call cannot remove another VM's cgroup of the same name.
	return errors.Join(os.RemoveAll(filepath.Join(dir, groupFile)), os.RemoveAll(filepath.Join(dir, consolePipe)))
}

// Reclaim ends the VMM of a folder if it still runs, and removes its cgroup and the folder.
// If it cannot be sure that the VMM has ended, it fails and removes nothing.
func Reclaim(dir string) error {
	if _, err := os.Lstat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := end(dir); err != nil {
		return err
	}
	return errors.Join(removeGroup(dir), os.RemoveAll(dir))
}

// end returns nil only once the VMM of a folder has provably ended.
func end(dir string) error {
	handle, err := Locate(dir)
	if errors.Is(err, errUnidentified) {
		if err := killConsoleHolders(isFolder(dir)); err != nil {
			return err
		}
		handle, err = Locate(dir)
	}
	if errors.Is(err, ErrGone) {
		return nil
	} else if err != nil {
		return err
	}
	defer handle.Close()
	return handle.kill()
}

// removeGroup removes the cgroup of a VMM that has ended.
func removeGroup(dir string) error {
	boot, err := bootID()
	if err != nil {
		return err
	}
	recorded, unidentified := readIdentity(dir)
	if unidentified == nil && recorded.BootID != boot {
		return nil // no cgroup outlives a reboot, so a cgroup of this name belongs to someone else
	} else if unidentified != nil && !isMissingOrDamaged(unidentified) {
		return unidentified
	}
	group, err := readGroup(dir)
	if errors.Is(err, errDamaged) {
		group, err = cgroup.Search(filepath.Base(dir))
	}
	if err != nil {
		return err
	}
	err = group.Remove()
	if unidentified != nil && errors.Is(err, unix.EBUSY) {
		return nil // the host may have rebooted, and the cgroup's members are not this folder's VMM
	}
	return err
}

// KillAllIn ends the VMMs of all folders in parent, and waits for them. It finds them by their consoles, so it reads nothing in parent.
func KillAllIn(parent string) error {
	return killConsoleHolders(func(dir string) bool { return filepath.Dir(dir) == parent })
}

func killConsoleHolders(matches func(dir string) bool) error {
	pids, err := findConsoleHolders(matches)
	for _, pid := range pids {
		err = errors.Join(err, killConsoleHolder(pid, matches))
	}
	return err
}

func killConsoleHolder(pid int, matches func(dir string) bool) error {
	handle, err := openHandle("", pid)
	if errors.Is(err, unix.ESRCH) {
		return nil
	} else if err != nil {
		return err
	}
	defer handle.Close()
	// The console is checked again now that the pidfd is open, so that both belong to the same process.
	if holds, err := holdsConsole(pid, matches); !holds {
		return err
	}
	return handle.kill()
}
