package interpreter

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/bounded"
)

// A frame is a NUL byte, the cell's mark, one of these kinds, a payload and a newline. Frames are mixed in with the cell's own
// output. Each is short enough that a pipe writes it atomically.
const (
	frameBegin = 'B'
	framePart  = '+'
	// frameLast completes a message.
	frameLast = '.'
	frameEnd  = 'E'

	maxFrame      = 4096
	maxMessage    = 32 << 20
	maxStderrTail = 2000
)

// errAnswered stops the reading of an interpreter's output once the cell has ended.
var errAnswered = errors.New("the cell has ended")

// message is a value that a cell displayed, an error that it raised, or its request to end the interpreter.
type message struct {
	Forms   map[string]string `json:"forms"`
	Main    bool              `json:"main"`
	Error   *api.CodeError    `json:"error"`
	Exiting bool              `json:"exiting"`
}

// reply separates a cell's output from the driver's frames. Only the output between a begin frame and an end frame belongs to the cell.
type reply struct {
	prefix         []byte
	emit           func(api.Event)
	stdout, stderr stream

	message   []byte
	oversized bool
	shown     int

	failure   *api.CodeError
	truncated bool
	exiting   bool
	// stray is the tail of what was printed on stderr before the cell began, such as why the interpreter died.
	stray []byte
}

type stream struct {
	// held is unprocessed output that may be the start of a frame.
	held         []byte
	begun, ended bool
}

func newReply(mark string, emit func(api.Event)) *reply {
	return &reply{prefix: []byte("\x00" + mark), emit: emit}
}

// take processes one piece of the interpreter's output. It returns errAnswered once the cell has ended on both streams.
func (r *reply) take(event api.Event) error {
	s := &r.stdout
	if event.Type == api.EventStderr {
		s = &r.stderr
	}
	for data := slices.Concat(s.held, event.Data); !s.ended; {
		at := r.frameStart(data)
		r.output(s, event.Type, data[:at])
		frame, rest, whole := bytes.Cut(data[at:], []byte("\n"))
		if !whole {
			s.held = frame
			if len(frame) > maxFrame {
				s.held = nil
			}
			break
		}
		data = rest
		if len(frame) > len(r.prefix) {
			r.frame(s, frame[len(r.prefix)], frame[len(r.prefix)+1:])
		}
	}
	if r.stdout.ended && r.stderr.ended {
		return errAnswered
	}
	return nil
}

// frameStart returns the index at which the first frame begins, or may begin once more data arrives. It returns len(data) if there is none.
func (r *reply) frameStart(data []byte) int {
	if at := bytes.Index(data, r.prefix); at >= 0 {
		return at
	}
	if at := bytes.LastIndexByte(data, 0); at >= 0 && bytes.HasPrefix(r.prefix, data[at:]) {
		return at
	}
	return len(data)
}

func (r *reply) output(s *stream, kind api.EventType, data []byte) {
	if s.begun && len(data) > 0 {
		r.emit(api.Event{Type: kind, Data: data})
	} else if kind == api.EventStderr {
		r.stray = append(r.stray, data...)
		r.stray = r.stray[max(0, len(r.stray)-maxStderrTail):]
	}
}

func (r *reply) frame(s *stream, kind byte, payload []byte) {
	switch kind {
	case frameBegin:
		s.begun = true
	case frameEnd:
		s.ended = true
	case framePart, frameLast:
		r.oversized = r.oversized || len(r.message)+len(payload) > maxMessage
		if !r.oversized {
			r.message = append(r.message, payload...)
		}
		if kind == frameLast {
			r.deliver()
		}
	}
}

func (r *reply) deliver() {
	var m message
	lost := r.oversized || bounded.CheckJSON(r.message, bounded.MaxValues) != nil || json.Unmarshal(r.message, &m) != nil
	r.message, r.oversized, r.truncated = nil, false, r.truncated || lost
	if m.Error != nil {
		r.failure = m.Error
	}
	r.exiting = r.exiting || m.Exiting
	if lost || len(m.Forms) == 0 {
		return
	}
	for i, mime := range slices.Sorted(maps.Keys(m.Forms)) {
		r.emit(api.Event{Type: api.EventDisplay, Display: &api.Display{Mime: mime, Data: m.Forms[mime], Index: r.shown, Main: m.Main, More: i+1 < len(m.Forms)}})
	}
	r.shown++
}

func (r *reply) begun() bool { return r.stdout.begun }

func (r *reply) stderrTail() string { return strings.TrimSpace(string(r.stray)) }

func (r *reply) traceback() string {
	if r.failure == nil {
		return ""
	}
	return r.failure.Traceback
}
