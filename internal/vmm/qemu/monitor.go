package qemu

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/unixsock"
)

const (
	monitorTimeout = 60 * time.Second
	maxMonitorLine = 1 << 20
)

// object is a JSON object of the QEMU Machine Protocol.
type object = map[string]any

// monitor speaks the QEMU Machine Protocol. It connects on first use, and again after a failure.
type monitor struct {
	path  string
	life  context.Context
	close context.CancelFunc
	// stalls signals that QEMU has stopped at a write that failed.
	stalls chan struct{}

	mu      sync.Mutex
	lastID  int64
	conn    *net.UnixConn
	replies chan reply
	hangUp  func()
}

// reply is any message from QEMU: the answer to a command, the greeting, or an event.
type reply struct {
	ID     int64
	Return json.RawMessage
	Error  *struct{ Desc string }
	Event  string
	Data   struct{ Action string }
}

func newMonitor(path string) *monitor {
	// The IDs start from the time, so that a reply that QEMU still owes to the previous daemon matches no new command.
	m := &monitor{path: path, lastID: time.Now().UnixMicro(), stalls: make(chan struct{}, 1)}
	m.life, m.close = context.WithCancel(context.Background())
	return m
}

func (m *monitor) connect() error {
	if m.conn != nil {
		return nil
	}
	conn, err := unixsock.Dial(m.life, m.path)
	if err != nil {
		return err
	}
	return m.use(conn)
}

func (m *monitor) use(conn *net.UnixConn) error {
	connected, end := context.WithCancel(m.life)
	context.AfterFunc(connected, func() { conn.Close() })
	m.conn, m.replies, m.hangUp = conn, make(chan reply), func() { end(); m.conn = nil }
	go m.read(connected, conn, m.replies)
	return m.ask("qmp_capabilities", nil, nil, nil)
}

func (m *monitor) read(connected context.Context, conn io.Reader, replies chan<- reply) {
	defer close(replies)
	lines := bufio.NewScanner(conn)
	lines.Buffer(nil, maxMonitorLine)
	for lines.Scan() {
		var r reply
		switch err := json.Unmarshal(lines.Bytes(), &r); {
		case err == nil && r.ID != 0:
			select {
			case replies <- r:
			case <-connected.Done():
			}
		case r.Event == "BLOCK_IO_ERROR" && r.Data.Action == "stop":
			select {
			case m.stalls <- struct{}{}:
			default:
			}
		}
	}
}

// refusal is QEMU's answer to a command that failed. After any other error the connection is of no more use.
type refusal string

func (r refusal) Error() string { return fmt.Sprintf("%.500s", string(r)) }

func (m *monitor) run(command string, arguments object, result any) error {
	return m.exchange(command, arguments, nil, result)
}

// addFile puts a file into one of QEMU's descriptor sets, and returns the descriptor that it got there.
func (m *monitor) addFile(set int, access string, file *os.File) (int, error) {
	var added struct {
		FD int `json:"fd"`
	}
	err := m.exchange("add-fd", object{"fdset-id": set, "opaque": access}, unix.UnixRights(int(file.Fd())), &added)
	return added.FD, err
}

// giveFile hands QEMU a file under a name.
func (m *monitor) giveFile(name string, file *os.File) error {
	return m.exchange("getfd", object{"fdname": name}, unix.UnixRights(int(file.Fd())), nil)
}

func (m *monitor) exchange(command string, arguments object, rights []byte, result any) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.connect(); err != nil {
		return err
	}
	return m.ask(command, arguments, rights, result)
}

func (m *monitor) ask(command string, arguments object, rights []byte, result any) error {
	m.lastID++
	request := object{"execute": command, "id": m.lastID}
	if arguments != nil {
		request["arguments"] = arguments
	}
	wire, err := json.Marshal(request)
	if err == nil {
		err = m.conn.SetWriteDeadline(time.Now().Add(monitorTimeout))
	}
	if err == nil {
		_, _, err = m.conn.WriteMsgUnix(wire, rights, nil)
	}
	if err == nil {
		err = m.receive(result)
	}
	if err != nil {
		if _, refused := errors.AsType[refusal](err); !refused {
			m.hangUp()
		}
		return fmt.Errorf("QEMU: %s: %w", command, err)
	}
	return nil
}

func (m *monitor) receive(result any) error {
	timeout := time.After(monitorTimeout)
	for {
		select {
		case <-timeout:
			return os.ErrDeadlineExceeded
		case r, open := <-m.replies:
			switch {
			case !open:
				return io.ErrUnexpectedEOF
			case r.ID != m.lastID:
			case r.Error != nil:
				return refusal(r.Error.Desc)
			case result == nil:
				return nil
			default:
				return json.Unmarshal(r.Return, result)
			}
		}
	}
}
