package firecracker

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"time"

	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/util/unixsock"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/channel"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/process"
	"mitos.run/mitos/internal/vmm/ram"
)

// connectTimeout makes the caller dial again, since a request that a booting guest missed is never answered.
const connectTimeout = 2 * time.Second

type machine struct {
	*process.Process
	driver    *Driver
	dir, work string
	record    machineRecord
	shape     vmm.Shape
	api       apiClient
	memory    *ram.Follower
	// tracksWrites caches the result of canFollow. It is nil until that is known.
	tracksWrites *bool
	// canReflink reports whether the filesystem that holds dir has reflinks.
	canReflink func() bool

	mu   sync.Mutex
	conn net.Conn
}

func (d *Driver) newMachine(p *process.Process, dir string, record machineRecord) *machine {
	work := filepath.Join(dir, record.WorkDir)
	return &machine{
		Process: p, driver: d, dir: dir, work: work, record: record, shape: record.Shape, api: newAPIClient(filepath.Join(work, apiSocket)),
		memory:     &ram.Follower{Process: p, Mapping: pages.Mapping{PID: p.PID, Regions: record.Memory}, Stack: ram.NewStack(dir, record.Shape)},
		canReflink: sync.OnceValue(func() bool { return sparse.CanReflink(dir) }),
	}
}

func (m *machine) writeRecord() error {
	return jsonfile.Write(filepath.Join(m.dir, machineFile), m.record)
}

// setMapping records where guest memory lies in the process.
func (m *machine) setMapping(guest pages.Mapping) {
	m.record.Memory, m.memory.Mapping = guest.Regions, guest
}

// Dial connects to the agent through Firecracker's hybrid vsock, which begins with a CONNECT line.
func (m *machine) Dial(ctx context.Context) (net.Conn, error) {
	conn, err := unixsock.DialNoFollow(ctx, filepath.Join(m.work, vsockSocket))
	if err != nil {
		return nil, err
	}
	err = conn.SetDeadline(time.Now().Add(connectTimeout))
	if err == nil {
		_, err = fmt.Fprintf(conn, "CONNECT %d\n", channel.VsockPort)
	}
	if err == nil {
		// The agent never speaks first, so nothing can follow the line.
		var answer [32]byte
		if _, err = conn.Read(answer[:]); err == nil && string(answer[:3]) != "OK " {
			err = errors.New("the guest refused the connection")
		}
	}
	if err = errors.Join(err, conn.SetDeadline(time.Time{})); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	m.replaceConn(conn)
	return vmm.FreshConn{Conn: conn}, nil
}

// replaceConn closes the previous connection. A snapshot resets the guest's end, and nothing tells the host's end.
func (m *machine) replaceConn(conn net.Conn) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.conn != nil {
		m.conn.Close()
	}
	m.conn = conn
}

func (m *machine) GuestMemory() (int64, error) { return m.memory.Mapping.PrivateBytes() }

func (m *machine) Kill() {
	m.Process.Kill()
	m.Detach()
}

func (m *machine) Detach() {
	m.Process.Detach()
	m.replaceConn(nil)
	m.api.close()
	m.memory.Stack.Close()
}
