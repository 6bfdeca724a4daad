package firecracker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"mitos.run/mitos/internal/vmm"
)

// pauseFunc freezes the workload, pauses the machine, calls save and cuts the disks.
type pauseFunc func(save func() error) error

// Capture reads the guest's memory itself where it can, and otherwise has Firecracker write a Diff.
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
		if err := m.markUsesVault(); err != nil {
			return state, err
		}
	}
	pause := func(save func() error) error {
		return hold(func() error {
			return m.whilePaused(func() error {
				if err := save(); err != nil {
					return err
				}
				return writable.each((*disk).cut)
			})
		})
	}
	follow, err := m.canFollow()
	if err != nil {
		return state, err
	}
	captureMemory := m.captureByDiff
	if follow && !m.usesVault() {
		captureMemory = m.captureByFollowing
	}
	err = m.withOutput(func(output *os.Root) error {
		if err := captureMemory(ctx, output, pause, &state); err != nil {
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
		// A snapshot of the devices alone needs no room on the disk, and leaves the record of dirty pages as it is.
		return m.whilePaused(m.saveDevices)
	})
}

func (m *machine) whilePaused(during func() error) error {
	if err := m.api.send(setState("Paused")); err != nil {
		return err
	}
	defer m.replaceConn(nil)
	return errors.Join(during(), m.api.send(setState("Resumed")))
}

// withOutput opens the folder that Firecracker writes snapshots to, and empties it afterwards: a Diff would merge into an old file.
// The folder is a tmpfs that counts against Firecracker's memory limit, so that limit is raised meanwhile.
func (m *machine) withOutput(use func(*os.Root) error) error {
	output, err := m.openOutputDir()
	if err != nil {
		return err
	}
	defer output.Close()
	limit := limitsOf(m.shape).MemoryBytes
	err = m.Group.LimitMemory(limit + m.shape.MemoryBytes())
	if err == nil {
		err = use(output)
	}
	err = errors.Join(err, output.RemoveAll(vmm.DevicesFile))
	if m.usesVault() {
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

func copyDevices(output *os.Root, into vmm.Place) error {
	written, _, err := openOutput(output, vmm.DevicesFile, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer written.Close()
	devices, err := io.ReadAll(io.LimitReader(written, vmm.MaxDevicesSize))
	if err != nil {
		return err
	}
	return into.WriteBytes(vmm.DevicesFile, devices)
}

// openOutput opens a file that Firecracker has written, and returns its size. It refuses anything but a regular file.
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

// isMissing reports whether a file provably does not exist.
func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}
