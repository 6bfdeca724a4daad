package qemu

import (
	"context"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"sync"

	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/util/unixsock"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/process"
	"mitos.run/mitos/internal/vmm/ram"
)

type machine struct {
	*process.Process
	dir     string
	shape   vmm.Shape
	monitor *monitor
	disks   disks
	memory  *ram.Follower

	// pausing is held while the machine is stopped to be saved.
	pausing sync.Mutex

	mu sync.Mutex
	// firstConn is the connection to the agent that was made at launch, until Dial takes it.
	firstConn *net.UnixConn
}

func newMachine(p *process.Process, dir string, shape vmm.Shape) *machine {
	m := &machine{Process: p, dir: dir, shape: shape, monitor: newMonitor(filepath.Join(dir, monitorSocket))}
	m.memory = &ram.Follower{Process: p, Stack: ram.NewStack(dir, shape)}
	for number, size := range shape.DiskSizes() {
		m.disks = append(m.disks, &disk{monitor: m.monitor, dir: dir, number: number, size: size})
	}
	return m
}

// findRAM asks QEMU where the guest's memory lies in its address space.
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

func (m *machine) setRAMAddress(address uintptr) {
	m.memory.Mapping = pages.Contiguous(m.PID, address, m.shape.MemoryBytes())
}

func (m *machine) writeRecord() error {
	return jsonfile.Write(filepath.Join(m.dir, machineFile), machineRecord{machineVersion, m.shape, m.memory.Mapping.Regions[0].Address, m.memory.Upper})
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

func (m *machine) GuestMemory() (int64, error) {
	private, err := m.memory.Mapping.Private()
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
	m.memory.Stack.Close()
}
