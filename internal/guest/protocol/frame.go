// Package protocol is the wire format between the host and the agent. docs/agent-protocol.md explains it.
//
// Stored snapshots contain old agents, so a host must speak every version that was ever released:
// operations and fields may be added, but none may change its meaning.
package protocol

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
)

// Version is the version of the protocol that this agent speaks.
const Version = 1

// Limits on one frame.
const (
	MaxMeta  = 512 << 10
	MaxData  = 256 << 10
	MaxFrame = headerSize + MaxMeta + MaxData + trailerSize
)

const (
	magic       = "\xf7mts"
	headerSize  = len(magic) + 2 + 8 + 4 + 4
	trailerSize = 8
)

// ErrTooLarge is returned for a frame that is over the limits.
var ErrTooLarge = errors.New("message too large for the agent channel")

// Frame is a call or a reply.
type Frame struct {
	Op Op
	// ID pairs a reply with its call. It is never zero.
	ID uint64
	// Meta is a JSON message, and Data the raw bytes that go with it.
	Meta, Data []byte
}

// Encode returns the frame's bytes.
func (f Frame) Encode() ([]byte, error) {
	if len(f.Meta) > MaxMeta || len(f.Data) > MaxData {
		return nil, ErrTooLarge
	}
	wire := appendPrefix(make([]byte, 0, headerSize+len(f.Meta)+len(f.Data)+trailerSize), f.Op, f.ID)
	wire = binary.BigEndian.AppendUint32(wire, uint32(len(f.Meta)))
	wire = binary.BigEndian.AppendUint32(wire, uint32(len(f.Data)))
	wire = append(append(wire, f.Meta...), f.Data...)
	return binary.BigEndian.AppendUint64(wire, f.ID), nil
}

func appendPrefix(wire []byte, op Op, id uint64) []byte {
	wire = binary.BigEndian.AppendUint16(append(wire, magic...), uint16(op))
	return binary.BigEndian.AppendUint64(wire, id)
}

// Reader finds frames in a stream that may also hold the remains of torn frames,
// because a serial port keeps its bytes from one connection to the next.
type Reader struct {
	stream *bufio.Reader
}

// NewReader reads frames from stream.
func NewReader(stream io.Reader) *Reader {
	return &Reader{bufio.NewReader(stream)}
}

// Next returns the next whole frame.
func (r *Reader) Next() (Frame, error) {
	for {
		if err := r.skipTo([]byte(magic)); err != nil {
			return Frame{}, err
		}
		var header [headerSize]byte
		if _, err := io.ReadFull(r.stream, header[:]); err != nil {
			return Frame{}, err
		}
		frame := Frame{Op: Op(binary.BigEndian.Uint16(header[4:])), ID: binary.BigEndian.Uint64(header[6:])}
		meta, data := binary.BigEndian.Uint32(header[14:]), binary.BigEndian.Uint32(header[18:])
		if meta > MaxMeta || data > MaxData {
			continue
		}
		body := make([]byte, meta+data+trailerSize)
		if _, err := io.ReadFull(r.stream, body); err != nil {
			return Frame{}, err
		}
		if frame.ID != 0 && binary.BigEndian.Uint64(body[meta+data:]) == frame.ID {
			frame.Meta, frame.Data = body[:meta], body[meta:meta+data]
			return frame, nil
		}
	}
}

// SkipToReply discards everything before the reply to one call, even bytes that look like frames.
func (r *Reader) SkipToReply(id uint64) error {
	return r.skipTo(appendPrefix(nil, OpReply, id))
}

func (r *Reader) skipTo(marker []byte) error {
	for {
		window, err := r.stream.Peek(max(len(marker), r.stream.Buffered()))
		if err != nil {
			return err
		}
		if at := bytes.Index(window, marker); at >= 0 {
			_, err := r.stream.Discard(at)
			return err
		}
		if _, err := r.stream.Discard(len(window) - len(marker) + 1); err != nil {
			return err
		}
	}
}
