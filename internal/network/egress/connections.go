package egress

// This file bounds a guest's TCP connections, and notices the ones that the guest has left.
//
// A guest that closes a connection sends the same FIN as a guest that half-closes it and waits for the answer. The difference shows
// only about a minute later, when the guest's kernel forgets the closed connection and answers a keepalive probe with a reset.
// So half-closed connections are kept, and have a limit of their own, which never refuses a new connection.

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxConnections = 256
	maxHalfClosed  = 512
	sweepInterval  = 5 * time.Second
)

// guestConn is a connection from the guest.
type guestConn struct {
	*net.TCPConn
	// target is where the guest meant the connection to go.
	target netip.AddrPort
	// ahead holds the bytes that were read to find a name, which Read returns first.
	ahead []byte

	// life ends when the connection is to be cut.
	life context.Context
	cut  context.CancelFunc
	// reachable ends with life, or once the guest can receive nothing more. There may still be data to read from the guest.
	reachable       context.Context
	markUnreachable context.CancelFunc
}

func (c *guestConn) Read(p []byte) (int, error) {
	if len(c.ahead) == 0 {
		return c.TCPConn.Read(p)
	}
	n := copy(p, c.ahead)
	c.ahead = c.ahead[n:]
	return n, nil
}

// state returns the kernel's TCP state of the connection. Package unix has the states only under their BPF names.
func (c *guestConn) state() uint8 {
	state := uint8(unix.BPF_TCP_CLOSE)
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // this fails only if the connection is closed
			if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
				state = info.State
			}
		})
	}
	return state
}

// connections holds the TCP connections of one guest.
type connections struct {
	denials *denials

	mu sync.Mutex
	// Both lists have their oldest connection first. A connection stays in open until a sweep, or a lack of room, has its state read.
	open, halfClosed []*guestConn
	// sweepDue says that a sweep is scheduled. A guest without connections needs none.
	sweepDue bool
}

// add lists a new connection, which is cut when ctx ends. It returns nil if too many connections are open.
func (c *connections) add(ctx context.Context, conn *net.TCPConn, target netip.AddrPort) *guestConn {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.open) == maxConnections {
		c.moveHalfClosed()
	}
	if len(c.open) == maxConnections {
		return nil
	}
	guest := &guestConn{TCPConn: conn, target: target}
	guest.life, guest.cut = context.WithCancel(ctx)
	guest.reachable, guest.markUnreachable = context.WithCancel(guest.life)
	c.open = append(c.open, guest)
	c.scheduleSweep()
	return guest
}

func (c *connections) remove(guest *guestConn) {
	guest.cut()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.open, c.halfClosed = without(c.open, guest), without(c.halfClosed, guest)
}

func without(list []*guestConn, guest *guestConn) []*guestConn {
	return slices.DeleteFunc(list, func(listed *guestConn) bool { return listed == guest })
}

func (c *connections) scheduleSweep() {
	if !c.sweepDue && len(c.open)+len(c.halfClosed) > 0 {
		c.sweepDue = true
		time.AfterFunc(sweepInterval, c.sweep)
	}
}

// sweep finds the connections that were reset, or whose keepalive probes got no answer. Nothing else may be reading or writing them.
func (c *connections) sweep() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.moveHalfClosed()
	for _, guest := range c.halfClosed {
		if guest.state() == unix.BPF_TCP_CLOSE {
			guest.markUnreachable()
		}
	}
	c.sweepDue = false
	c.scheduleSweep()
}

// moveHalfClosed moves the connections that either side has ended from open to halfClosed, and cuts those past the limit.
func (c *connections) moveHalfClosed() {
	c.open = slices.DeleteFunc(c.open, func(guest *guestConn) bool {
		ended := guest.state() != unix.BPF_TCP_ESTABLISHED
		if ended {
			c.halfClosed = append(c.halfClosed, guest)
		}
		return ended
	})
	for len(c.halfClosed) > maxHalfClosed {
		guest := leastLikelyWaiting(c.halfClosed)
		c.halfClosed = without(c.halfClosed, guest)
		guest.cut()
		c.denials.record("a half-closed connection", "too many are waiting for their other side to close", "")
	}
}

// leastLikelyWaiting picks a connection to cut, from the destination that has the most. It picks the one of middle age:
// a new connection may be about to get its answer, and an old connection that was really closed is about to be found out.
func leastLikelyWaiting(halfClosed []*guestConn) *guestConn {
	byTarget := map[netip.AddrPort][]*guestConn{}
	var most []*guestConn
	for _, guest := range halfClosed {
		byTarget[guest.target] = append(byTarget[guest.target], guest)
		if same := byTarget[guest.target]; len(same) > len(most) {
			most = same
		}
	}
	return most[len(most)/2]
}
