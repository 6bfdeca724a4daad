package firecracker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"mitos.run/mitos/internal/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/ram"
)

// brokenFile marks that Firecracker may have handed out dirty pages which the stack never got.
const brokenFile = "diff.broken"

// Capture takes a Diff, and adds it to the stack once the guest runs again.
func (m *machine) Capture(ctx context.Context, into vmm.Place, hold vmm.Hold) (vmm.State, error) {
	state := vmm.State{Place: into, Shape: m.shape}
	writable, err := m.openDisks()
	if err != nil {
		return state, err
	}
	defer writable.close()
	if err := writable.each(func(d *disk) error { return d.prepareCut(ctx) }); err != nil {
		return state, err
	}
	if into.Vault != nil {
		if err := m.becomeSecretive(); err != nil {
			return state, err
		}
	}
	full := exists(filepath.Join(m.dir, brokenFile))
	err = m.withOutput(func(output *os.Root) error {
		freed, err := m.findFreed(output)
		if err != nil {
			return err
		}
		err = hold(func() error {
			return m.whilePaused(func() error {
				if err := m.snapshot(full); err != nil {
					return err
				}
				return writable.each((*disk).cut)
			})
		})
		if err != nil {
			return err
		}
		// Pages that Firecracker has handed out are kept even if the caller has hung up.
		if err := m.saveMemory(context.WithoutCancel(ctx), output, freed, &state); err != nil {
			return err
		}
		return copyDevices(output, into)
	})
	if err != nil {
		return state, err
	}
	for number, d := range writable {
		state.Layers = append(state.Layers, vmm.FirstLayer(number))
		if err := d.share(state, vmm.FirstLayer(number).File()); err != nil {
			return state, err
		}
	}
	return state, vmm.Link(m.dir, into.Dir, m.shape.ReadOnlyFiles()...)
}

func (m *machine) Settle() error {
	state, err := m.api.state()
	if err != nil {
		return err
	}
	return m.withOutput(func(*os.Root) error {
		if state != "Paused" {
			return nil
		}
		// In 1.16.0 and 1.16.1, vsock hangs for good after a pause in which no snapshot was taken.
		return m.whilePaused(func() error { return m.snapshot(false) })
	})
}

func (m *machine) whilePaused(during func() error) error {
	if err := m.api.send(setState("Paused")); err != nil {
		return err
	}
	defer m.replaceConn(nil)
	return errors.Join(during(), m.api.send(setState("Resumed")))
}

func (m *machine) snapshot(full bool) error {
	kind := "Diff"
	if full {
		kind = "Full"
	}
	// Even if the mark cannot be made, the snapshot is asked for: see Settle.
	return errors.Join(os.WriteFile(filepath.Join(m.dir, brokenFile), nil, 0o600), m.api.send(put("/snapshot/create", object{
		"snapshot_type": kind, "snapshot_path": path.Join(outputDir, vmm.DevicesFile), "mem_file_path": path.Join(outputDir, vmm.MemoryFile),
	})))
}

// withOutput opens the folder that Firecracker writes snapshots to, and empties it afterwards: a Diff would merge into an old file.
// The folder is in memory that counts as Firecracker's, so its limit is raised meanwhile.
func (m *machine) withOutput(use func(*os.Root) error) error {
	output, err := m.openOutputDir()
	if err != nil {
		return err
	}
	defer output.Close()
	limit := limitsOf(m.shape).MemoryBytes
	if err = m.Group.LimitMemory(limit + m.shape.MemoryBytes()); err == nil {
		err = use(output)
	}
	if err = errors.Join(err, output.RemoveAll(vmm.DevicesFile)); m.secretive() {
		return err
	}
	return errors.Join(err, output.RemoveAll(vmm.MemoryFile), m.Group.LimitMemory(limit))
}

func (m *machine) openOutputDir() (*os.Root, error) {
	work, err := os.OpenRoot(m.Proc("cwd"))
	if err != nil {
		return nil, err
	}
	defer work.Close()
	return work.OpenRoot(outputDir)
}

// findFreed lists the pages that the guest has given back, which Firecracker does not count as changed. It must run
// before the pause: a page that the guest uses again in between is in the Diff, but a page that it frees afterwards was still in use.
func (m *machine) findFreed(output *os.Root) ([]sparse.Extent, error) {
	freed, err := m.guestMemory().Unbacked()
	if err != nil || !m.secretive() {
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

func (m *machine) saveMemory(ctx context.Context, output *os.Root, freed []sparse.Extent, state *vmm.State) error {
	names := []string{vmm.MemoryFile}
	if _, err := output.Lstat(loadedMemory); err == nil {
		names = []string{loadedMemory, vmm.MemoryFile}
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
		if err := m.stack.Add(ctx, changes); err != nil {
			return err
		}
		if err := m.stack.Flatten(); err != nil {
			return err
		}
		changes = ram.Changes{}
	}
	if err := m.stack.Save(ctx, changes, state); err != nil {
		return err
	}
	return os.Remove(filepath.Join(m.dir, brokenFile))
}

func copyDevices(output *os.Root, into vmm.Place) error {
	written, _, err := openOutput(output, vmm.DevicesFile, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer written.Close()
	devices, err := io.ReadAll(io.LimitReader(written, vmm.MaxDevicesSize))
	return errors.Join(err, into.WriteBytes(vmm.DevicesFile, devices))
}

func openOutput(output *os.Root, name string, access int) (*os.File, int64, error) {
	file, err := output.OpenFile(name, access|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, 0, err
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return nil, 0, errors.Join(err, fmt.Errorf("%s: %w", name, fs.ErrInvalid), file.Close())
	}
	return file, info.Size(), nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
