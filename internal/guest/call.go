package guest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// call is one request to the agent, and the value that its reply is decoded into.
type call struct {
	op      protocol.Op
	request any
	data    []byte
	reply   any
	// writeLockHeld is set when the caller already holds the client's write lock, as it does across a freeze.
	writeLockHeld bool
}

// do makes a call, and returns the reply's raw data. If the connection is cut, it reconnects and repeats the call.
func (c *Client) do(ctx context.Context, call call) ([]byte, error) {
	ctx, cancel := c.withTimeout(ctx, callTimeout)
	defer cancel()
	id := c.lastID.Add(1)
	wire, err := encode(call.op, id, call.request, call.data)
	if err != nil {
		return nil, api.Invalid("request", err.Error(), "Pass large input as standard input or as a file.")
	}
	for {
		link, answer, err := c.send(ctx, id, wire, call.writeLockHeld)
		if err != nil {
			return nil, err
		}
		frame, err := link.await(ctx, id, answer)
		if err == nil {
			return frame.Data, decode(frame, call.reply)
		} else if !errors.Is(err, errCut) {
			return nil, err
		}
	}
}

// withTimeout returns a context that ends after the timeout or when the client closes. Its cause is an error fit for the caller.
func (c *Client) withTimeout(ctx context.Context, timeout time.Duration) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	timer := time.AfterFunc(timeout, func() {
		cancel(api.NewError(api.CodeGuestUnresponsive, "the guest does not answer", fmt.Sprintf("its agent was silent for %s", timeout),
			"Read its console with `mitos sandbox logs`. If the host is not overloaded, terminate the sandbox."))
	})
	stop := context.AfterFunc(c.life, func() { cancel(context.Cause(c.life)) })
	return ctx, func() { timer.Stop(); stop(); cancel(nil) }
}

func (c *Client) send(ctx context.Context, id uint64, wire []byte, writeLockHeld bool) (*link, <-chan protocol.Frame, error) {
	if !writeLockHeld {
		if err := c.lockWrites(ctx); err != nil {
			return nil, nil, err
		}
		defer c.unlockWrites()
	}
	if err := c.connect(ctx); err != nil {
		return nil, nil, err
	}
	answer := c.link.expect(id)
	c.torn = !c.link.write(wire)
	return c.link, answer, nil
}

func encode(op protocol.Op, id uint64, request any, data []byte) ([]byte, error) {
	var meta bytes.Buffer
	encoder := json.NewEncoder(&meta)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(request); err != nil {
		return nil, err
	}
	return protocol.Frame{Op: op, ID: id, Meta: meta.Bytes(), Data: data}.Encode()
}

func decode(frame protocol.Frame, reply any) error {
	if frame.Op == protocol.OpError {
		refusal := &protocol.Error{}
		if err := json.Unmarshal(frame.Meta, refusal); err != nil {
			return malformed(err)
		}
		return refusal
	}
	if reply != nil {
		if err := json.Unmarshal(frame.Meta, reply); err != nil {
			return malformed(err)
		}
	}
	return nil
}
