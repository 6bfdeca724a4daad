package qemu

import (
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/ram"
)

func (m *machine) Capture(ctx context.Context, into vmm.Place, hold vmm.Hold) (vmm.State, error) {
	state := vmm.State{Place: into, Shape: m.shape}
	if err := m.disks.each(func(d *disk) error { return d.shorten(ctx) }); err != nil {
		return state, err
	}
	capture, err := m.memory.Begin(ctx, into)
	if err != nil {
		return state, err
	}
	defer capture.Close()
	devices, err := m.pauseAndRead(capture, hold)
	if err != nil {
		return state, err
	}
	if err := m.disks.each((*disk).reconcile); err != nil {
		return state, err
	}
	for _, d := range m.disks {
		frozen, err := d.share(into.Dir)
		if err != nil {
			return state, err
		}
		state.Layers = append(state.Layers, frozen...)
	}
	if err := capture.Save(ctx, &state); err != nil {
		return state, err
	}
	if err := into.WriteBytes(vmm.DevicesFile, devices); err != nil {
		return state, err
	}
	return state, vmm.Link(m.dir, into.Dir, m.shape.ReadOnlyFiles()...)
}

// pauseAndRead pauses the guest, cuts its disks and reads its changed pages. It returns the state of the devices.
func (m *machine) pauseAndRead(capture *ram.Capture, hold vmm.Hold) (devices []byte, _ error) {
	// QEMU writes into a file that only it uses. The snapshot gets a copy, which QEMU cannot change later.
	memfd, err := unix.MemfdCreate("devices", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	saved := os.NewFile(uintptr(memfd), "devices")
	defer saved.Close()
	fd, err := m.monitor.addFile(stateSet, readWrite, saved)
	if err != nil {
		return nil, err
	}
	pause := func() error {
		m.pausing.Lock()
		defer m.pausing.Unlock()
		if err := m.monitor.run("stop", nil, nil); err != nil {
			return err
		}
		read := make(chan error)
		go func() { read <- capture.ReadChanged() }()
		err := m.disks.each((*disk).cut)
		if err == nil {
			// Despite its name this command needs no Xen: it saves everything except RAM. With live set, QEMU would give up the disks.
			err = m.monitor.run("xen-save-devices-state", object{"filename": jailPath(fd), "live": false}, nil)
		}
		// The guest resumes even after a failure, but only once its memory has been read.
		err = errors.Join(err, <-read)
		return errors.Join(err, m.monitor.run("cont", nil, nil))
	}
	if err := m.disks.each((*disk).cut); err != nil {
		return nil, err
	}
	if err := hold(pause); err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(saved, vmm.MaxDevicesSize))
}

func (m *machine) Settle() error {
	if err := m.monitor.run("cont", nil, nil); err != nil {
		return err
	}
	return m.disks.each((*disk).reconcile)
}
