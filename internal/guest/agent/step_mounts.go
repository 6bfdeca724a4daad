package agent

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// This file has the tools that set up and take down a build step's mounts.

// mountedFile records what the mount tool has done, for the unmount tool.
const mountedFile = initramfsLink + "/step-mounts.json"

// mounted is one mount of a step.
type mounted struct {
	Target string
	// Created lists the folders and the file that were made to mount on, from the top down.
	Created []string
}

func mountStep(request protocol.MountStep, _ stdio) error {
	// A mount inside another must come second.
	slices.SortStableFunc(request.Mounts, func(a, b protocol.StepMount) int {
		return cmp.Compare(strings.Count(a.Target, "/"), strings.Count(b.Target, "/"))
	})
	done := make([]mounted, len(request.Mounts))
	for i, m := range request.Mounts {
		if err := done[i].mount(m); err != nil {
			return fmt.Errorf("mount at %s: %w", m.Target, err)
		}
	}
	// Mounts become read-only last, because the target of an inner mount may have to be created in them.
	for i, m := range request.Mounts {
		if m.ReadOnly {
			if err := unix.Mount("", done[i].Target, "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""); err != nil {
				return fmt.Errorf("make %s read-only: %w", m.Target, err)
			}
		}
	}
	record, _ := json.Marshal(done) // strings always encode
	return os.WriteFile(mountedFile, record, 0o600)
}

func (d *mounted) mount(m protocol.StepMount) error {
	d.Target = followLinks(m.Target)
	isTmpfs := m.Staged.Name == ""
	if err := d.create(d.Target, isTmpfs || checkDir(stagedPath(m.Staged)) == nil); err != nil {
		return err
	}
	switch {
	case !isTmpfs:
		return unix.Mount(stagedPath(m.Staged), d.Target, "", unix.MS_BIND, "")
	case m.Size > 0:
		return unix.Mount("tmpfs", d.Target, "tmpfs", hardened, fmt.Sprint("size=", m.Size))
	}
	return unix.Mount("tmpfs", d.Target, "tmpfs", hardened, "")
}

// create makes an empty folder or file at a path where there is none, with the folders above it.
func (d *mounted) create(path string, isFolder bool) error {
	path = followLinks(path)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := d.create(parentOf(path), true); err != nil {
		return err
	}
	d.Created = append(d.Created, path)
	if isFolder {
		return os.Mkdir(path, 0o755)
	}
	return os.WriteFile(path, nil, 0o644)
}

func unmountStep(request protocol.UnmountStep, _ stdio) error {
	killCommands()
	var done []mounted
	record, err := os.ReadFile(mountedFile)
	if err == nil {
		err = json.Unmarshal(record, &done)
	}
	if err != nil {
		return err
	}
	for _, m := range done {
		// Undo read-only first, so that the targets inside this mount can be removed. It fails only if the step has unmounted it.
		_ = unix.Mount("", m.Target, "", unix.MS_BIND|unix.MS_REMOUNT, "")
	}
	for _, m := range slices.Backward(done) {
		// EINVAL means that the step has unmounted it. ENOENT means that the step has moved a folder above it.
		if err := unix.Unmount(m.Target, unix.MNT_DETACH); err != nil && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("unmount %s: %w", m.Target, err)
		}
		for _, path := range slices.Backward(m.Created) {
			if info, err := os.Lstat(path); err == nil && (info.IsDir() || info.Size() == 0) {
				_ = os.Remove(path) // a folder that the step has written to stays
			}
		}
	}
	for _, staged := range request.Discard {
		if err := os.RemoveAll(stagingDir(staged)); err != nil {
			return err
		}
	}
	return nil
}
