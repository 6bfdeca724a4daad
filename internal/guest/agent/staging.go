package agent

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// This file has the tools that move the content of a build step's mounts into and out of the guest.

// syncedMark is a file beside staged content. Content that has changed since that file's ctime differs from the host's copy.
const syncedMark = "/synced"

// stagingDir returns the folder that holds staged content.
func stagingDir(staged protocol.Staged) string {
	if staged.InMemory {
		return initramfsLink + "/staged/" + staged.Name
	}
	return initramfsLink + scratchDir + "/staged/" + staged.Name
}

func stagedPath(staged protocol.Staged) string { return stagingDir(staged) + "/" + protocol.StagedName }

// resetStaging gives staged content an empty folder.
func resetStaging(staged protocol.Staged) error {
	if err := os.RemoveAll(stagingDir(staged)); err != nil {
		return err
	}
	return os.MkdirAll(stagingDir(staged), 0o700)
}

func stage(staged protocol.Staged, std stdio) error {
	if err := resetStaging(staged); err != nil {
		return err
	}
	if err := unpack(protocol.Unpack{Path: stagingDir(staged) + "/"}, std); err != nil {
		return err
	}
	return markSynced(staged)
}

func markSynced(staged protocol.Staged) error {
	err := os.WriteFile(stagingDir(staged)+syncedMark, []byte{0}, 0o600)
	// File times advance in kernel ticks. Wait, so that the next change gets a later time than the mark.
	time.Sleep(10 * time.Millisecond)
	return err
}

func packStaged(staged protocol.Staged, std stdio) error {
	if changed, err := hasChanged(staged); err != nil || !changed {
		return err
	}
	if err := newPacker(std.out).addTree(stagedPath(staged), protocol.StagedName, nil); err != nil {
		return err
	}
	return markSynced(staged)
}

func hasChanged(staged protocol.Staged) (changed bool, _ error) {
	var mark, stat unix.Stat_t
	if err := unix.Stat(stagingDir(staged)+syncedMark, &mark); err != nil {
		return false, err
	}
	errChanged := errors.New("changed")
	err := filepath.WalkDir(stagedPath(staged), func(path string, _ fs.DirEntry, err error) error {
		if err == nil {
			err = unix.Lstat(path, &stat)
		}
		if err == nil && stat.Ctim.Nano() > mark.Ctim.Nano() {
			return errChanged
		}
		return err
	})
	if errors.Is(err, errChanged) {
		return true, nil
	}
	return false, err
}
