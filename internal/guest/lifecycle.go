package guest

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// clockTolerance is the longest that a handshake may take before the time that it carried counts as stale, and is sent again.
const clockTolerance = 250 * time.Millisecond

// Await waits, for as long as ctx allows, until the agent answers. It returns the agent's protocol version.
func (c *Client) Await(ctx context.Context) (version int, err error) {
	ctx, cancel := c.withTimeout(ctx, time.Hour)
	defer cancel()
	if err := c.lockWrites(ctx); err != nil {
		return 0, err
	}
	defer c.unlockWrites()
	err = c.connect(ctx)
	return c.version, err
}

// Identity is what a handshake tells a guest about itself.
type Identity struct {
	Hostname string
	// Continued is set if the guest is the only continuation of its snapshot, and not a copy. It then keeps its identity.
	Continued bool
	// Fresh lists the mount paths of the volumes to empty.
	Fresh []string
}

// Handshake gives the guest fresh randomness, the time and its identity, and then thaws its workload.
// Call Await first. Otherwise the time that is sent would be stale by however long it takes to connect.
func (c *Client) Handshake(ctx context.Context, as Identity) error {
	var random [64 + 16]byte
	_, _ = rand.Read(random[:])
	began := time.Now()
	_, err := c.do(ctx, call{op: protocol.OpHandshake, request: protocol.Handshake{
		Entropy: random[:64], MachineID: hex.EncodeToString(random[64:]), Hostname: as.Hostname, Continued: as.Continued, Fresh: as.Fresh,
		Time: time.Now().UnixNano(),
	}})
	if refusedWith(err, syscall.EBUSY) {
		return api.NewError(api.CodeConflict, "cannot give the fork an empty volume", err.Error(),
			"Close the files that are open in the volume, move working directories out of it, and fork again. Or give the volume the policy Snapshot.")
	}
	if err != nil || time.Since(began) < clockTolerance {
		return err
	}
	return c.AdvanceClock(ctx)
}

// Mount makes a freshly booted guest mount its disks as its root filesystem.
func (c *Client) Mount(ctx context.Context, request protocol.Mount) error {
	_, err := c.do(ctx, call{op: protocol.OpMount, request: request})
	if refusal, refused := errors.AsType[*protocol.Error](err); refused {
		return api.NewError(api.CodeBootFailed, "the VM did not start", refusal.Message, "If you gave an ext4 root or a kernel of your own, check that file.")
	}
	return err
}

// MountVolume mounts a writable disk at a path. If disk is zero, it makes the path read-only instead.
func (c *Client) MountVolume(ctx context.Context, disk int, path, user string) error {
	_, err := c.do(ctx, call{op: protocol.OpVolume, request: protocol.Volume{Disk: disk, Path: path, User: user}})
	return explain(err, "mount a volume at "+path)
}

// Frozen is a guest whose workload is frozen. No other call is sent until Thaw, so that a snapshot never holds a half-read frame.
type Frozen struct {
	client *Client
	since  time.Time
}

// Freeze stops the workload until Thaw is called or the client is closed.
// With sync, the guest also flushes its caches, so that its disk is consistent without its memory.
func (c *Client) Freeze(ctx context.Context, sync bool) (*Frozen, error) {
	waiting, cancel := c.withTimeout(ctx, callTimeout)
	defer cancel()
	if err := c.lockWrites(waiting); err != nil {
		return nil, err
	}
	// A caller that hangs up must not leave the workload frozen.
	ctx = context.WithoutCancel(ctx)
	// Send a harmless thaw first. It wakes an idle guest and warms the same code path, so that the real pause is shorter.
	if _, err := c.do(ctx, call{op: protocol.OpThaw, writeLockHeld: true}); err != nil {
		c.unlockWrites()
		return nil, err
	}
	frozen := &Frozen{c, time.Now()}
	_, err := c.do(ctx, call{op: protocol.OpFreeze, writeLockHeld: true})
	if err == nil && sync {
		_, err = c.do(ctx, call{op: protocol.OpSync, writeLockHeld: true})
	}
	if err != nil {
		_, thawErr := frozen.Thaw()
		return nil, errors.Join(err, thawErr)
	}
	return frozen, nil
}

// Thaw resumes the workload, and returns how long it was frozen.
func (f *Frozen) Thaw() (time.Duration, error) {
	defer f.client.unlockWrites()
	err := f.client.thaw(context.Background(), true)
	return time.Since(f.since), err
}

// WhileFrozen freezes the workload, calls during, and thaws the workload. It returns how long the workload was frozen.
func (c *Client) WhileFrozen(ctx context.Context, sync bool, during func() error) (time.Duration, error) {
	frozen, err := c.Freeze(ctx, sync)
	if err != nil {
		return 0, err
	}
	failure := during()
	paused, err := frozen.Thaw()
	return paused, errors.Join(failure, err)
}

// Thaw resumes a workload that a failed snapshot may have left frozen. It is harmless if the workload is running.
func (c *Client) Thaw(ctx context.Context) error { return c.thaw(ctx, false) }

func (c *Client) thaw(ctx context.Context, writeLockHeld bool) error {
	_, err := c.do(ctx, call{op: protocol.OpThaw, writeLockHeld: writeLockHeld})
	if err == nil {
		// Nobody needs to wait for the clock. If this call fails, the next call fails too, and reports it.
		go func() { _ = c.AdvanceClock(context.WithoutCancel(ctx)) }()
	}
	return err
}

// AdvanceClock moves the guest's clock forward to the host's time, to make up for time during which the VM was stopped.
func (c *Client) AdvanceClock(ctx context.Context) error {
	_, err := c.do(ctx, call{op: protocol.OpClock, request: protocol.Clock{Time: time.Now().UnixNano()}})
	return err
}

// Sync makes the guest write its caches to its disk.
func (c *Client) Sync(ctx context.Context) error {
	_, err := c.do(ctx, call{op: protocol.OpSync})
	return err
}
