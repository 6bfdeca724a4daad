package guest

import (
	"context"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

const (
	// timeoutGrace is how long after a command's timeout the host waits for the guest to report it.
	timeoutGrace = 30 * time.Second
	// sharedHistory is how many bytes of output are kept for other readers after Run has consumed them.
	sharedHistory = 1 << 20
)

// Run runs a command to its end, and emits its start and all of its output.
// If the caller gives up, the command is killed, unless command.Detach is set.
func (c *Client) Run(ctx context.Context, command Command, emit func(api.Event) error) (api.Exit, error) {
	command.attached = true
	process, err := c.Start(ctx, command)
	if err != nil {
		return api.Exit{}, err
	}
	output, leave := protocol.Output{ID: process.ID, Consume: true}, c.Forget
	if command.Detach {
		output.Keep, leave = sharedHistory, c.DetachProcess
	}
	// Clean up in the background, to spare the caller a round trip. If this call fails, other calls are failing too.
	defer func() { go func() { _ = leave(context.WithoutCancel(ctx), process.ID) }() }()

	following := ctx
	if command.Timeout > 0 {
		// The agent enforces the timeout, but the host does not trust it to. Time spent waiting for a slow reader does not count.
		var stop func()
		following, emit, stop = c.withDeadline(ctx, command.Timeout+timeoutGrace, emit)
		defer stop()
	}
	if err := emit(api.Event{Type: api.EventStart, Process: process.ID, PID: process.PID}); err != nil {
		return api.Exit{}, err
	}
	return c.follow(following, output, emit)
}

// withDeadline returns a context that ends after limit, a version of emit during which that clock is paused, and a function to stop the clock.
func (c *Client) withDeadline(ctx context.Context, limit time.Duration, emit func(api.Event) error) (context.Context, func(api.Event) error, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	deadline := time.Now().Add(limit)
	timer := time.AfterFunc(limit, func() {
		cancel(api.NewError(api.CodeGuestUnresponsive, "the command outlived its timeout", "the guest did not end it", "Terminate the sandbox."))
	})
	emitPaused := func(event api.Event) error {
		timer.Stop()
		left := time.Until(deadline)
		defer func() { deadline = time.Now().Add(left); timer.Reset(left) }()
		return emit(event)
	}
	return ctx, emitPaused, func() { timer.Stop(); cancel(nil) }
}
