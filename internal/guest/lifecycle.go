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

// A time that took longer than clockTolerance to reach the guest is sent again.
const clockTolerance = 250 * time.Millisecond

// Await waits, for as long as ctx allows, until the agent answers. It returns the agent's protocol version.
func (c *Client) Await(ctx context.Context) (version int, err error) {
	ctx, cancel := c.bound(ctx, time.Hour)
	defer cancel()
	if err := c.takeFloor(ctx); err != nil {
		return 0, err
	}
	defer c.yieldFloor()
	err = c.connect(ctx)
	return c.version, err
}

// Identity is who a guest is after its handshake.
type Identity struct {
	Hostname string
	// Continued says that it is the only guest to carry on from its snapshot, and stays who it was.
	Continued bool
	// Fresh holds the paths of the volumes that it finds empty.
	Fresh []string
}

// Handshake gives the guest fresh randomness, the time and its identity, and then thaws its workload.
// Call Await first, or the time would be stale by as long as connecting takes.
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
			"Close what is open there and leave the folder, and fork again. Or give the volume the policy Snapshot.")
	}
	if err != nil || time.Since(began) < clockTolerance {
		return err
	}
	return c.AdvanceClock(ctx)
}

// Mount makes the disks the root of a guest that has only booted.
func (c *Client) Mount(ctx context.Context, overlays int) error {
	_, err := c.do(ctx, call{op: protocol.OpMount, request: protocol.Mount{Overlays: overlays}})
	if refusal, refused := errors.AsType[*protocol.Error](err); refused {
		return api.NewError(api.CodeBootFailed, "the VM did not start", refusal.Message, "If you gave an ext4 root or a kernel of your own, check that file.")
	}
	return err
}

// MountVolume mounts a writable disk at a path. With disk zero, it makes the path read-only.
func (c *Client) MountVolume(ctx context.Context, disk int, path, user string) error {
	_, err := c.do(ctx, call{op: protocol.OpVolume, request: protocol.Volume{Disk: disk, Path: path, User: user}})
	return explain(err, "mount a volume at "+path)
}

// Frozen is a workload that stands still. No other call is written meanwhile, so a snapshot holds no half-read frame.
type Frozen struct {
	client *Client
	since  time.Time
}

// Freeze stops the workload, until a Thaw or until the client is closed. With sync, the guest's disk is then whole by itself.
func (c *Client) Freeze(ctx context.Context, sync bool) (*Frozen, error) {
	waiting, cancel := c.bound(ctx, callTimeout)
	defer cancel()
	if err := c.takeFloor(waiting); err != nil {
		return nil, err
	}
	// A caller that hangs up must not leave the workload frozen.
	ctx = context.WithoutCancel(ctx)
	// A thaw that changes nothing wakes an idle guest along the same path, before the workload has to wait for that.
	if _, err := c.do(ctx, call{op: protocol.OpThaw, floorHeld: true}); err != nil {
		c.yieldFloor()
		return nil, err
	}
	frozen := &Frozen{c, time.Now()}
	_, err := c.do(ctx, call{op: protocol.OpFreeze, floorHeld: true})
	if err == nil && sync {
		_, err = c.do(ctx, call{op: protocol.OpSync, floorHeld: true})
	}
	if err != nil {
		_, notThawed := frozen.Thaw()
		return nil, errors.Join(err, notThawed)
	}
	return frozen, nil
}

// Thaw lets the workload go on, and returns how long it stood still.
func (f *Frozen) Thaw() (time.Duration, error) {
	defer f.client.yieldFloor()
	err := f.client.thaw(context.Background(), true)
	return time.Since(f.since), err
}

// WhileFrozen runs during between a Freeze and its Thaw.
func (c *Client) WhileFrozen(ctx context.Context, sync bool, during func() error) (time.Duration, error) {
	frozen, err := c.Freeze(ctx, sync)
	if err != nil {
		return 0, err
	}
	failure := during()
	paused, err := frozen.Thaw()
	return paused, errors.Join(failure, err)
}

// Thaw lets a workload go on that a failed snapshot may have left frozen. It does no harm to one that runs.
func (c *Client) Thaw(ctx context.Context) error { return c.thaw(ctx, false) }

func (c *Client) thaw(ctx context.Context, floorHeld bool) error {
	_, err := c.do(ctx, call{op: protocol.OpThaw, floorHeld: floorHeld})
	if err == nil {
		// Nobody need wait for this, and a guest that fails it fails the next caller too.
		go func() { _ = c.AdvanceClock(context.WithoutCancel(ctx)) }()
	}
	return err
}

// AdvanceClock makes up for a time in which the guest stood still.
func (c *Client) AdvanceClock(ctx context.Context) error {
	_, err := c.do(ctx, call{op: protocol.OpClock, request: protocol.Clock{Time: time.Now().UnixNano()}})
	return err
}

// Sync makes the guest write its caches to its disk.
func (c *Client) Sync(ctx context.Context) error {
	_, err := c.do(ctx, call{op: protocol.OpSync})
	return err
}
