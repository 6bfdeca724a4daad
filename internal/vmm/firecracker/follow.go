package firecracker

// This file is the fast way to capture memory: the daemon reads the guest's pages itself. diff.go is the other way.

import (
	"context"
	"errors"
	"os"
	"path"
	"regexp"
	"strings"

	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
)

// Firecracker has no request that saves its devices alone. But it writes them before it opens the memory file, so
// a snapshot whose memory file cannot be opened saves the devices and then fails. Firecracker's record of dirty pages stays as it was.
const (
	noMemoryFile   = "no-such-folder/memory"
	memoryNotSaved = "Cannot perform open on the memory backing file"
)

// canFollow reports whether the machine was prepared, when it was restored, for the tracking of its guest's writes.
func (m *machine) canFollow() (bool, error) {
	if m.tracksWrites == nil {
		prepared, err := pages.IsPrepared(m.Process)
		if err != nil {
			return false, err
		}
		m.tracksWrites = &prepared
	}
	return *m.tracksWrites, nil
}

// captureByFollowing copies most pages while the guest runs, so the pause does not grow with what the guest has written.
func (m *machine) captureByFollowing(ctx context.Context, _ *os.Root, pause pauseFunc, state *vmm.State) error {
	capture, err := m.memory.Begin(ctx, state.Place)
	if err != nil {
		return err
	}
	defer capture.Close()
	err = pause(func() error {
		// Saving the devices writes to their queues in guest memory.
		if err := m.saveDevices(); err != nil {
			return err
		}
		return capture.ReadChanged()
	})
	if err != nil {
		return err
	}
	return capture.Save(ctx, state)
}

func (m *machine) saveDevices() error {
	err := m.api.send(put("/snapshot/create", object{
		"snapshot_type": "Diff", "snapshot_path": path.Join(outputDir, vmm.DevicesFile), "mem_file_path": noMemoryFile,
	}))
	switch {
	case err == nil:
		return errors.New("the VMM claims to have written a file that cannot exist")
	case errors.Is(err, errRejected) && strings.Contains(err.Error(), memoryNotSaved):
		return nil
	}
	return err
}

var expectedRefusal = regexp.MustCompile(`\d{4}-\d\d-\d\dT[\d:.]+ \[[^\n]*` + memoryNotSaved + `: No such file or directory[^\n]*\n`)

// Console leaves out what Firecracker logs for each saveDevices.
func (m *machine) Console() []byte { return expectedRefusal.ReplaceAll(m.Process.Console(), nil) }
