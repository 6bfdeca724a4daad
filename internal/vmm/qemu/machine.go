package qemu

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/jsonfile"
	"mitos.run/mitos/internal/sparse"
	"mitos.run/mitos/internal/unixsock"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/process"
)

type machine struct {
	*process.Process
	dir     string
	shape   vmm.Shape
	monitor *monitor
	disks   disks
	memory  *memory

	// pausing is held while the machine is stopped to be saved.
	pausing sync.Mutex

	mu        sync.Mutex
	firstConn *net.UnixConn
}

func newMachine(p *process.Process, dir string, shape vmm.Shape) *machine {
	m := &machine{Process: p, dir: dir, shape: shape, monitor: newMonitor(filepath.Join(dir, monitorSocket))}
	for number, size := range shape.DiskSizes() {
		m.disks = append(m.disks, &disk{monitor: m.monitor, dir: dir, number: number, size: size})
	}
	return m
}

func (m *machine) Settle() error {
	if err := m.monitor.run("cont", nil, nil); err != nil {
		return err
	}
	return m.disks.each((*disk).reconcile)
}

// AwaitStall leaves it to QEMU, which stops at the first write that finds the disk full, and repeats that when it goes on.
func (m *machine) AwaitStall(done <-chan struct{}) bool {
	select {
	case <-m.monitor.stalls:
		return true
	case <-done:
		return false
	}
}

func (m *machine) Proceed() error {
	m.pausing.Lock()
	defer m.pausing.Unlock()
	return m.monitor.run("cont", nil, nil)
}

// findRAM asks where the guest's memory lies in QEMU's own.
func (m *machine) findRAM() (address uintptr, err error) {
	var answer string
	if err := m.monitor.run("human-monitor-command", object{"command-line": "gpa2hva 0"}, &answer); err != nil {
		return 0, err
	}
	_, number, _ := strings.Cut(answer, " is ")
	if _, err := fmt.Sscan(number, &address); err != nil {
		return 0, fmt.Errorf("QEMU does not tell where the guest's memory is: %.200q", answer)
	}
	return address, nil
}

func (m *machine) useRAM(address uintptr) {
	m.memory = newMemory(m.Process, m.dir, pages.Mapping{PID: m.PID, Start: address, Size: m.shape.MemoryBytes()})
}

func (m *machine) remember() error {
	return jsonfile.Write(filepath.Join(m.dir, machineFile), machineRecord{machineVersion, m.shape, m.memory.mapping.Start, m.memory.origin.extents})
}

func (m *machine) Dial(ctx context.Context) (net.Conn, error) {
	if conn := m.takeFirstConn(); conn != nil {
		return conn, nil
	}
	return unixsock.Dial(ctx, filepath.Join(m.dir, agentSocket))
}

func (m *machine) takeFirstConn() *net.UnixConn {
	m.mu.Lock()
	defer m.mu.Unlock()
	conn := m.firstConn
	m.firstConn = nil
	return conn
}

func (m *machine) Capture(ctx context.Context, into vmm.Place, hold vmm.Hold) (vmm.State, error) {
	state := vmm.State{Place: into, Shape: m.shape}
	if err := m.disks.each(func(d *disk) error { return d.shorten(ctx) }); err != nil {
		return state, err
	}
	delta, devices, err := m.pauseAndRead(ctx, into.Vault == nil, hold)
	if err != nil {
		return state, err
	}
	defer delta.Close()
	if err := m.disks.each((*disk).reconcile); err != nil {
		return state, err
	}
	for _, d := range m.disks {
		frozen, err := d.share(into.Dir)
		if state.Layers = append(state.Layers, frozen...); err != nil {
			return state, err
		}
	}
	if err := m.memory.save(delta, &state); err != nil {
		return state, err
	}
	return state, errors.Join(into.WriteBytes(vmm.DevicesFile, devices), vmm.Link(m.dir, into.Dir, m.shape.ReadOnlyFiles()...))
}

func (m *machine) pauseAndRead(ctx context.Context, useFiles bool, hold vmm.Hold) (_ *pages.Delta, devices []byte, err error) {
	// QEMU writes into a file of its own, and what is shared is a copy.
	memfd, err := unix.MemfdCreate("devices", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, nil, os.NewSyscallError("memfd_create", err)
	}
	saved := os.NewFile(uintptr(memfd), "devices")
	defer saved.Close()
	fd, err := m.monitor.addFile(stateSet, readWrite, saved)
	if err != nil {
		return nil, nil, err
	}
	delta, err := m.memory.prepare(ctx, useFiles)
	if err != nil {
		return nil, nil, err
	}
	pause := func() error {
		m.pausing.Lock()
		defer m.pausing.Unlock()
		if err := m.monitor.run("stop", nil, nil); err != nil {
			return err
		}
		read := make(chan error)
		go func() { read <- m.memory.readChanged(delta) }()
		return errors.Join(
			m.disks.each((*disk).cut),
			// Despite its name this needs no Xen: it saves all but RAM. With live set, QEMU would give up the disks.
			m.monitor.run("xen-save-devices-state", object{"filename": jailPath(fd), "live": false}, nil),
			<-read,
			m.monitor.run("cont", nil, nil),
		)
	}
	if err = m.disks.each((*disk).cut); err == nil {
		err = hold(pause)
	}
	if err == nil {
		devices, err = io.ReadAll(io.LimitReader(saved, vmm.MaxDevicesSize))
	}
	if err != nil {
		delta.Close()
		return nil, nil, err
	}
	return delta, devices, nil
}

func (m *machine) GuestMemory() (int64, error) {
	private, err := m.memory.mapping.Private()
	return sparse.Total(private), err
}

func (m *machine) Kill() {
	m.Process.Kill()
	m.Detach()
}

func (m *machine) Detach() {
	m.Process.Detach()
	if conn := m.takeFirstConn(); conn != nil {
		conn.Close()
	}
	m.monitor.close()
}
