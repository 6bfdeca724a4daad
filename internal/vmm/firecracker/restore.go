package firecracker

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/ram"
)

func (m *machine) Restore(ctx context.Context, from vmm.State) (vmm.Machine, error) {
	return m.start(ctx, func() error {
		if len(from.Layers) != len(m.shape.DiskSizes()) {
			return fmt.Errorf("%w: its disks have qcow2 layers, and Firecracker takes only raw disks", vmm.ErrRefused)
		}
		image, err := ram.Open(from)
		if err != nil {
			return fmt.Errorf("%w: %w", vmm.ErrRefused, err)
		}
		defer image.Close()
		if err := vmm.Link(from.Dir, m.dir, m.shape.ReadOnlyFiles()...); err != nil {
			return err
		}
		if err := m.copyDisks(from); err != nil {
			return err
		}
		if err := m.provideDisks(); err != nil {
			return err
		}
		devices, err := m.provideDevices(from)
		if err != nil {
			return err
		}
		if m.driver.layered && from.Vault[vmm.MemoryFile] == nil {
			err = m.loadLayers(from, image, devices)
		} else {
			err = m.loadFlat(from, image, devices)
		}
		if errors.Is(err, errRejected) {
			return fmt.Errorf("%w: %w", vmm.ErrRefused, err)
		} else if err != nil {
			return err
		}
		return m.writeRecord()
	})
}

// provideDevices returns the path at which Firecracker finds the state of the devices.
func (m *machine) provideDevices(from vmm.State) (string, error) {
	if from.Vault[vmm.DevicesFile] == nil {
		return vmm.DevicesFile, m.provide(vmm.DevicesFile, from.Path(vmm.DevicesFile), readOnly)
	}
	devices, err := os.ReadFile(from.Path(vmm.DevicesFile))
	if err != nil {
		return "", err
	}
	return path.Join(outputDir, loadedDevices), m.keepInMemory(loadedDevices, func(file *os.File) error {
		_, err := file.Write(devices)
		return err
	})
}

func loadRequest(devices, memory string, resume bool) request {
	return put("/snapshot/load", object{
		"snapshot_path": devices, "mem_backend": object{"backend_type": "File", "backend_path": memory},
		// A snapshot does not remember that pages were tracked.
		"track_dirty_pages": true, "resume_vm": resume,
	})
}

// loadLayers has Firecracker load the base, and stops it as soon as it has mapped that file. No device has read the
// guest's memory by then, and Firecracker's own filter does not yet forbid the system calls that map the layers.
func (m *machine) loadLayers(from vmm.State, image *ram.Image, devices string) error {
	if err := m.memory.Stack.Inherit(from); err != nil {
		return err
	}
	if from.Vault[vmm.DevicesFile] != nil {
		if err := m.keepInMemory(loadedMemory, image.CopyVault); err != nil {
			return err
		}
	}
	plan := image.Plan()
	if err := plan.KeepFiles(m.dir); err != nil {
		return err
	}
	for _, name := range slices.Compact(append([]string{vmm.MemoryFile}, plan.Files()...)) {
		if err := m.provide(name, filepath.Join(m.dir, ram.MappedName(name)), readOnly); err != nil {
			return err
		}
	}
	return m.loadTraced(loadRequest(devices, vmm.MemoryFile, true), func(firecracker *pages.Tracee, guest pages.Mapping) error {
		m.setMapping(guest)
		if m.driver.programs.savesDevicesFirst {
			// Where this fails, as on a kernel before 6.7, snapshots are Diffs.
			_ = firecracker.PrepareTracking(m.Process)
		}
		return applyPlan(firecracker, guest, plan)
	})
}

// loadTraced sends a load, and calls onceMapped in the middle of it. If either fails, Firecracker is killed: the tracer
// would otherwise wait for ever, or the guest would run with only a part of its memory.
func (m *machine) loadTraced(load request, onceMapped func(*pages.Tracee, pages.Mapping) error) error {
	killOnError := func(err error) error {
		if err != nil {
			_ = m.Signal(syscall.SIGKILL)
		}
		return err
	}
	var sending errgroup.Group
	send := func() { sending.Go(func() error { return killOnError(m.api.send(load)) }) }
	traceErr := killOnError(pages.OnceMapped(m.PID, m.shape.MemoryBytes(), send, func(firecracker *pages.Tracee, guest pages.Mapping) error {
		return killOnError(onceMapped(firecracker, guest))
	}))
	loadErr := sending.Wait()
	if traceErr == nil || errors.Is(loadErr, errRejected) {
		return loadErr
	}
	return traceErr
}

func applyPlan(firecracker *pages.Tracee, guest pages.Mapping, plan *ram.Plan) (err error) {
	descriptors := map[string]int{}
	for _, name := range plan.Files() {
		if descriptors[name], err = firecracker.Open(name); err != nil {
			return err
		}
	}
	if err := plan.Apply(firecracker, guest, descriptors); err != nil {
		return err
	}
	for _, fd := range descriptors {
		if err := firecracker.Close(fd); err != nil {
			return err
		}
	}
	return nil
}

// loadFlat gives Firecracker the guest's memory as one file, which needs no ptrace.
func (m *machine) loadFlat(from vmm.State, image *ram.Image, devices string) error {
	memory, err := m.provideFlat(from, image)
	if err != nil {
		return err
	}
	if err := m.api.send(loadRequest(devices, memory, false)); err != nil {
		return err
	}
	// Once the guest runs, the balloon replaces parts of the file's mapping.
	guest, err := pages.FindMapping(m.PID, path.Base(memory))
	if err != nil {
		return err
	}
	m.setMapping(guest)
	return m.api.send(setState("Resumed"))
}

// provideFlat puts the guest's memory into one file, and returns the path at which Firecracker finds it.
func (m *machine) provideFlat(from vmm.State, image *ram.Image) (memory string, err error) {
	base := filepath.Join(m.dir, vmm.MemoryFile)
	switch {
	case from.Vault[vmm.DevicesFile] != nil:
		if err := sparse.WriteFile(base, nil, m.shape.MemoryBytes()); err != nil {
			return "", err
		}
		return path.Join(outputDir, loadedMemory), m.keepInMemory(loadedMemory, image.Flatten)
	case len(from.MemoryFiles()) == 1:
		err = m.memory.Stack.Inherit(from)
	default:
		err = vmm.Place{Dir: m.dir}.Write(vmm.MemoryFile, image.Flatten)
	}
	if err != nil {
		return "", err
	}
	return vmm.MemoryFile, m.provide(vmm.MemoryFile, base, readOnly)
}
