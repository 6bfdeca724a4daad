package guest

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// Stream is a connection to a port or a watch in the guest. It survives a snapshot, but is closed in a fork's children.
// One goroutine may read while another writes.
type Stream struct {
	client *Client
	handle uint64
	life   context.Context
	end    context.CancelCauseFunc

	offset  int64
	pending []byte
	ended   bool
}

// openStream makes the call that opens a stream's handle. The stream is closed when ctx ends.
func (c *Client) openStream(ctx context.Context, op protocol.Op, handle uint64, request any) (*Stream, error) {
	// Wait for the reply even if the caller gives up. Otherwise a close could arrive before the handle has been opened.
	if _, err := c.do(context.WithoutCancel(ctx), call{op: op, request: request}); err != nil {
		return nil, err
	}
	s := &Stream{client: c, handle: handle}
	s.life, s.end = context.WithCancelCause(ctx)
	context.AfterFunc(s.life, func() { c.closeHandle(ctx, handle) })
	return s, nil
}

// Dial connects to a TCP port of the guest.
func (c *Client) Dial(ctx context.Context, port int) (*Stream, error) {
	handle := c.lastID.Add(1)
	stream, err := c.openStream(ctx, protocol.OpDial, handle, protocol.Dial{Handle: handle, Port: port})
	if refusal, refused := errors.AsType[*protocol.Error](err); refused {
		return nil, api.NewError(api.CodePortClosed, fmt.Sprintf("nothing in the sandbox answers on port %d", port), refusal.Message,
			"Start the server as a background process, and wait until it listens.")
	}
	return stream, err
}

func (s *Stream) Read(p []byte) (int, error) {
	for len(s.pending) == 0 {
		if s.ended {
			return 0, io.EOF
		}
		var reply protocol.Received
		data, err := s.client.do(s.life, call{op: protocol.OpReceive, request: protocol.Read{Handle: s.handle, Offset: s.offset}, reply: &reply})
		if err != nil {
			return 0, err
		}
		s.pending, s.offset, s.ended = data, s.offset+int64(len(data)), reply.Ended
	}
	n := copy(p, s.pending)
	s.pending = s.pending[n:]
	return n, nil
}

func (s *Stream) Write(p []byte) (int, error) {
	if err := s.client.writeAll(s.life, protocol.OpSend, protocol.Send{Handle: s.handle}, p); err != nil {
		return 0, err
	}
	return len(p), nil
}

// CloseWrite tells the other end that no more will be written.
func (s *Stream) CloseWrite() error {
	return s.client.writeAll(s.life, protocol.OpSend, protocol.Send{Handle: s.handle, Close: true}, nil)
}

// Close closes the stream, and ends any Read or Write that is under way.
func (s *Stream) Close() error {
	s.end(net.ErrClosed)
	return nil
}

// Watch reports changes in a folder until the folder is removed. It emits a start event once the watch is in place.
func (c *Client) Watch(ctx context.Context, path string, recursive bool, emit func(api.Event) error) error {
	handle := c.lastID.Add(1)
	stream, err := c.openStream(ctx, protocol.OpWatch, handle, protocol.Watch{Handle: handle, Path: []byte(path), Recursive: recursive})
	if err != nil {
		return explain(err, "watch the folder")
	}
	defer stream.Close()
	err = emit(api.Event{Type: api.EventStart})
	for lines := bufio.NewReaderSize(stream, 4*maxPath); err == nil; {
		var change protocol.Change
		var line []byte
		switch line, err = lines.ReadSlice('\n'); {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, bufio.ErrBufferFull), err == nil && json.Unmarshal(line, &change) != nil:
			return malformed(errors.New("a change cannot be read"))
		case err == nil:
			err = emit(api.Event{Type: api.EventChange, Change: &api.FileChange{Op: change.Op, Path: string(change.Path)}})
		}
	}
	return explain(err, "watch the folder")
}
