// Package guest is the host's client of the agent.
//
// Every call is a bounded request with a bounded reply, and may safely be sent twice. So a cut connection,
// which any snapshot may cause, is handled in one place: connect again and repeat the call.
// Nothing that the guest sends is trusted.
package guest

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"net"
	"sync/atomic"
	"time"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/vmm"
)

// callTimeout leaves room for a busy host on top of the agent's longest wait.
const callTimeout = protocol.MaxWait + 50*time.Second

// Dialer opens a connection to an agent.
type Dialer func(context.Context) (net.Conn, error)

// Client talks to one guest. It is safe for concurrent use.
type Client struct {
	dial   Dialer
	id     uint64
	lastID atomic.Uint64

	life  context.Context
	close context.CancelCauseFunc

	// floor is the right to connect and to write. Its holder owns the fields below.
	floor chan struct{}
	link  *link
	// version is zero until the agent has answered a hello.
	version int
	// torn means that the agent may be waiting for the rest of a frame.
	torn bool
}

// New returns a client of a guest that was just booted or restored. It connects on first use.
func New(dial Dialer) *Client {
	c := &Client{dial: dial, id: randomID(), floor: make(chan struct{}, 1)}
	c.lastID.Store(c.id)
	c.life, c.close = context.WithCancelCause(context.Background())
	return c
}

// Adopt returns a client of a guest whose last client may have died in the middle of a write or of a snapshot.
// It thaws the workload, in the background and ahead of any other call.
func Adopt(dial Dialer) *Client {
	c := New(dial)
	c.torn = true
	c.floor <- struct{}{}
	go func() {
		defer c.yieldFloor()
		_ = c.thaw(c.life, true) // a guest that fails this fails the next caller too
	}()
	return c
}

// Close fails every present and future call with cause.
func (c *Client) Close(cause error) { c.close(cause) }

// AwaitClose returns why the client was closed, or nil if it stays open for this long.
func (c *Client) AwaitClose(patience time.Duration) error {
	select {
	case <-c.life.Done():
	case <-time.After(patience):
	}
	return context.Cause(c.life)
}

// randomID starts a range of call ids that no other client of this guest, or of its ancestors, has used.
func randomID() uint64 {
	var raw [8]byte
	_, _ = rand.Read(raw[:])
	return binary.BigEndian.Uint64(raw[:])>>1 + 1
}

func (c *Client) takeFloor(ctx context.Context) error {
	select {
	case c.floor <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (c *Client) yieldFloor() { <-c.floor }

// connect leaves a live link in place. It retries, because an agent may be booting.
func (c *Client) connect(ctx context.Context) error {
	for wait := time.Millisecond; c.link == nil || c.link.isCut(); wait = min(2*wait, 50*time.Millisecond) {
		conn, err := c.dial(ctx)
		if err == nil {
			if c.link, err = c.open(ctx, conn); err == nil {
				break
			}
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// open saves the round trip of a hello where it can, since a frozen workload waits for the connection after a snapshot.
func (c *Client) open(ctx context.Context, conn net.Conn) (*link, error) {
	if _, isFresh := conn.(vmm.FreshConn); !isFresh || c.version == 0 {
		return c.greet(ctx, conn)
	}
	link := newLink(c.life, conn)
	go link.read(protocol.NewReader(conn))
	return link, nil
}

func (c *Client) greet(ctx context.Context, conn net.Conn) (*link, error) {
	id := c.lastID.Add(1)
	wire, err := encode(protocol.OpHello, id, protocol.Hello{Client: c.id}, nil)
	if err != nil {
		return nil, err
	}
	if c.torn {
		// Zeros complete any torn frame, spoil its trailer, and are otherwise skipped.
		wire = append(make([]byte, protocol.MaxFrame), wire...)
	}
	link := newLink(c.life, conn)
	defer context.AfterFunc(ctx, link.cut)()
	answer := link.expect(id)
	go link.readFromReply(id)
	if link.write(wire) {
		c.torn = false
	}
	var reply protocol.HelloReply
	frame, err := link.await(ctx, id, answer)
	if err == nil {
		err = decode(frame, &reply)
	}
	if err != nil {
		link.cut()
		return nil, err
	}
	c.version = reply.Version
	return link, nil
}
