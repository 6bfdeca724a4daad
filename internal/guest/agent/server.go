package agent

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"syscall"

	"mitos.run/mitos/internal/guest/protocol"
)

// rememberedCalls is how many replies are kept for calls that the host may send again after a cut.
const rememberedCalls = 1024

type handler struct {
	run func(meta, data []byte) (reply any, replyData []byte, err error)
	// ordered makes the server finish the call before it reads the next frame.
	ordered bool
}

// transfer makes a handler for a call that has raw data as well as JSON messages.
func transfer[Request, Reply any](run func(Request, []byte) (Reply, []byte, error)) handler {
	return handler{run: func(meta, data []byte) (any, []byte, error) {
		var request Request
		if err := json.Unmarshal(meta, &request); err != nil {
			return nil, nil, err
		}
		return run(request, data)
	}}
}

// query makes a handler for a call that has a request and a reply.
func query[Request, Reply any](run func(Request) (Reply, error)) handler {
	return transfer(func(request Request, _ []byte) (Reply, []byte, error) {
		reply, err := run(request)
		return reply, nil, err
	})
}

// command makes a handler for a call that has a request and an empty reply.
func command[Request any](run func(Request) error) handler {
	return query(func(request Request) (any, error) { return nil, run(request) })
}

// action makes a handler for a call that has no messages, and so spends no time on JSON.
func action(run func() error) handler {
	return handler{run: func(_, _ []byte) (any, []byte, error) { return nil, nil, run() }}
}

func inOrder(h handler) handler {
	h.ordered = true
	return h
}

// server answers calls. It holds nothing that belongs to one connection.
type server struct {
	handlers map[protocol.Op]handler

	// replyGate is write-locked while replies are held back. Only ordered handlers change repliesHeld.
	replyGate   sync.RWMutex
	repliesHeld atomic.Bool

	mu      sync.Mutex
	replies map[uint64]func() []byte
	order   []uint64
}

func newServer() *server {
	return &server{replies: map[uint64]func() []byte{}}
}

// holdReplies holds back, or releases, the replies of all handlers that are not ordered. It is used during a freeze:
// a VMM keeps moving bytes that are in flight while its guest is stopped, which would change memory in the middle of a snapshot.
func (s *server) holdReplies(hold bool) {
	switch {
	case s.repliesHeld.Swap(hold) == hold:
	case hold:
		s.replyGate.Lock()
	default:
		s.replyGate.Unlock()
	}
}

// serve answers calls until the stream ends. Concurrent Writes to the stream must not interleave, which is true of an os.File.
func (s *server) serve(stream io.ReadWriter) {
	frames := protocol.NewReader(stream)
	for {
		call, err := frames.Next()
		if err != nil {
			return
		}
		reply := s.replyTo(call)
		// A reply that cannot be written is not lost: the host asks again on its next connection.
		if s.handlers[call.Op].ordered {
			_, _ = stream.Write(reply())
			continue
		}
		go func() {
			wire := reply()
			s.replyGate.RLock()
			defer s.replyGate.RUnlock()
			_, _ = stream.Write(wire)
		}()
	}
}

// replyTo returns a function that runs a call and encodes its reply. A call that is not repeatable runs only once for each ID.
func (s *server) replyTo(call protocol.Frame) func() []byte {
	run := func() []byte { return s.run(call) }
	if call.Op.Repeatable() {
		return run
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.replies[call.ID] == nil {
		s.replies[call.ID] = sync.OnceValue(run)
		s.order = append(s.order, call.ID)
		if len(s.order) > rememberedCalls {
			delete(s.replies, s.order[0])
			s.order = s.order[1:]
		}
	}
	return s.replies[call.ID]
}

func (s *server) run(call protocol.Frame) []byte {
	h, known := s.handlers[call.Op]
	if !known {
		return failure(call.ID, fmt.Errorf("operation %d: %w", call.Op, syscall.ENOSYS))
	}
	reply, data, err := h.run(call.Meta, call.Data)
	if err != nil {
		return failure(call.ID, err)
	}
	wire, err := encode(protocol.OpReply, call.ID, reply, data)
	if err != nil {
		return failure(call.ID, err)
	}
	return wire
}

func failure(id uint64, cause error) []byte {
	errno, _ := errors.AsType[syscall.Errno](cause)
	// A message this short always fits a frame.
	wire, _ := encode(protocol.OpError, id, protocol.Error{Errno: int(errno), Message: fmt.Sprintf("%.4096s", cause)}, nil)
	return wire
}

func encode(op protocol.Op, id uint64, message any, data []byte) ([]byte, error) {
	meta := []byte("null")
	if message != nil {
		var err error
		if meta, err = json.Marshal(message); err != nil {
			return nil, err
		}
	}
	return protocol.Frame{Op: op, ID: id, Meta: meta, Data: data}.Encode()
}
