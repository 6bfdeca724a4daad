package firecracker

// This file captures memory with Firecracker's own Diff snapshots, where the way of follow.go is not possible.

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/ram"
)

// lostDiffFile marks that Firecracker may have handed out dirty pages which the stack never got. The next snapshot must then be Full.
const lostDiffFile = "diff.broken"

// captureByDiff has Firecracker write, inside the pause, every page that was dirtied since its last Diff.
func (m *machine) captureByDiff(ctx context.Context, output *os.Root, pause pauseFunc, state *vmm.State) error {
	freed, err := m.findFreed(output)
	if err != nil {
		return err
	}
	// Firecracker forgets the dirty pages that it hands out, so no snapshot is asked for until the mark is in place.
	mark := filepath.Join(m.dir, lostDiffFile)
	full := !isMissing(mark)
	if err := os.WriteFile(mark, nil, 0o600); err != nil {
		return err
	}
	asked := false
	if err := pause(func() error { asked = true; return m.snapshot(full) }); err != nil {
		if !asked && !full {
			_ = os.Remove(mark) // a mark that stays only costs a Full snapshot
		}
		return err
	}
	// The pages that Firecracker has handed out are stored even if the caller has given up.
	return m.saveDiff(context.WithoutCancel(ctx), output, freed, state)
}

func (m *machine) snapshot(full bool) error {
	kind := "Diff"
	if full {
		kind = "Full"
	}
	return m.api.send(put("/snapshot/create", object{
		"snapshot_type": kind, "snapshot_path": path.Join(outputDir, vmm.DevicesFile), "mem_file_path": path.Join(outputDir, vmm.MemoryFile),
	}))
}

// findFreed lists the pages that the guest has given back, which Firecracker does not count as changed. It must run
// before the pause. A listed page that the guest reuses before the pause is in the Diff. A list made after the pause
// could name a page that was still in use during the pause.
func (m *machine) findFreed(output *os.Root) ([]sparse.Extent, error) {
	_, freed, err := m.memory.Mapping.Survey()
	if err != nil || !m.usesVault() {
		return freed, err
	}
	diff, _, err := openOutput(output, vmm.MemoryFile, os.O_WRONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return freed, nil
	} else if err != nil {
		return nil, err
	}
	defer diff.Close()
	for _, extent := range freed {
		if err := sparse.PunchHole(diff, extent); err != nil {
			return nil, err
		}
	}
	return freed, nil
}

func (m *machine) saveDiff(ctx context.Context, output *os.Root, freed []sparse.Extent, state *vmm.State) error {
	names := []string{vmm.MemoryFile}
	if _, err := output.Lstat(loadedMemory); err == nil {
		names = []string{loadedMemory, vmm.MemoryFile}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var files []*os.File
	for _, name := range names {
		file, size, err := openOutput(output, name, os.O_RDONLY)
		if err != nil {
			return err
		}
		defer file.Close()
		if size != m.shape.MemoryBytes() {
			return fmt.Errorf("the snapshot has %d bytes of memory, and the guest %d", size, m.shape.MemoryBytes())
		}
		files = append(files, file)
	}
	changes, err := ram.FromFiles(files, freed)
	if err != nil {
		return err
	}
	if !m.driver.layered && state.Vault == nil {
		// Each restore would otherwise flatten the layers for itself.
		if err := m.memory.Stack.Add(ctx, changes); err != nil {
			return err
		}
		if err := m.memory.Stack.Flatten(); err != nil {
			return err
		}
		changes = ram.Changes{}
	}
	if err := m.memory.Stack.Save(ctx, changes, state); err != nil {
		return err
	}
	return os.Remove(filepath.Join(m.dir, lostDiffFile))
}
