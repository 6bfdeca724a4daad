// Package guest is the host's client for the agent that runs inside each VM.
// The packages below it are the agent itself, the protocol between the two, and the code interpreters.
//
// Every call is a request of limited size with a reply of limited size, and is safe to send twice. So a cut connection,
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

// callTimeout is the agent's longest wait, plus a margin for a busy host.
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

	// writeLock serialises dialling and writing, and guards the fields below. It is a channel so that waiting can be cancelled.
	writeLock chan struct{}
	link      *link
	// version is the agent's protocol version. It is zero until the agent has answered a hello.
	version int
	// torn is set if a frame may have been only partly written, so that the agent may be waiting for the rest.
	torn bool
}

// New returns a client for a guest that was just booted or restored. It connects on first use.
func New(dial Dialer) *Client {
	c := &Client{dial: dial, id: randomID(), writeLock: make(chan struct{}, 1)}
	c.lastID.Store(c.id)
	c.life, c.close = context.WithCancelCause(context.Background())
	return c
}

// Adopt returns a client for a running guest whose previous client may have died during a write or a snapshot.
// It thaws the workload in the background, before any other call is sent.
func Adopt(dial Dialer) *Client {
	c := New(dial)
	c.torn = true
	c.writeLock <- struct{}{}
	go func() {
		defer c.unlockWrites()
		_ = c.thaw(c.life, true) // if this fails, the next call fails too, and reports it
	}()
	return c
}

// Close makes every pending and future call fail with cause.
func (c *Client) Close(cause error) { c.close(cause) }

// AwaitClose waits for the client to be closed, and returns the cause. It returns nil if the client is still open after the timeout.
func (c *Client) AwaitClose(timeout time.Duration) error {
	select {
	case <-c.life.Done():
	case <-time.After(timeout):
	}
	return context.Cause(c.life)
}

// randomID returns a random start for call IDs, so that they do not collide with those of earlier clients of this guest or its ancestors.
func randomID() uint64 {
	var raw [8]byte
	_, _ = rand.Read(raw[:])
	return binary.BigEndian.Uint64(raw[:])>>1 + 1
}

func (c *Client) lockWrites(ctx context.Context) error {
	select {
	case c.writeLock <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (c *Client) unlockWrites() { <-c.writeLock }

// connect makes sure that c.link is a live connection. It retries, because the agent may still be booting. The caller must hold the write lock.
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

// open starts a link on a new connection. It skips the hello if the agent has already been greeted and the connection holds no old bytes.
// That saves a round trip after a snapshot, while the frozen workload is waiting.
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
		// Send a frame's worth of zeros first. They complete any torn frame with an invalid trailer, and the agent skips the rest.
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
