package guest

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"mitos.run/mitos/internal/guest/protocol"
)

var errCut = errors.New("the agent connection was cut")

// link is one connection to the agent. It hands each reply to the call that is waiting for it.
type link struct {
	conn net.Conn
	life context.Context
	cut  context.CancelFunc

	mu      sync.Mutex
	waiting map[uint64]chan protocol.Frame
}

func newLink(ctx context.Context, conn net.Conn) *link {
	l := &link{conn: conn, waiting: map[uint64]chan protocol.Frame{}}
	l.life, l.cut = context.WithCancel(ctx)
	context.AfterFunc(l.life, func() { conn.Close() })
	return l
}

func (l *link) isCut() bool { return l.life.Err() != nil }

// readFromReply is like read, but first skips to the reply with this ID. The stream may begin with bytes from an earlier connection.
func (l *link) readFromReply(id uint64) {
	defer l.cut()
	if frames := protocol.NewReader(l.conn); frames.SkipToReply(id) == nil {
		l.read(frames)
	}
}

// read delivers replies until the connection ends.
// It drops a frame that no call is waiting for, so a guest cannot make the host hold more than the host asked for.
func (l *link) read(frames *protocol.Reader) {
	defer l.cut()
	for {
		frame, err := frames.Next()
		if err != nil {
			return
		}
		if answer := l.forget(frame.ID); answer != nil {
			answer <- frame
		}
	}
}

// write sends a frame, and reports whether all of it was written. It cannot be cancelled, because that would tear the frame.
func (l *link) write(wire []byte) bool {
	err := l.conn.SetWriteDeadline(time.Now().Add(callTimeout))
	if err == nil {
		_, err = l.conn.Write(wire)
	}
	if err != nil {
		l.cut()
	}
	return err == nil
}

func (l *link) expect(id uint64) <-chan protocol.Frame {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.waiting[id] = make(chan protocol.Frame, 1)
	return l.waiting[id]
}

func (l *link) forget(id uint64) chan<- protocol.Frame {
	l.mu.Lock()
	defer l.mu.Unlock()
	answer := l.waiting[id]
	delete(l.waiting, id)
	return answer
}

func (l *link) await(ctx context.Context, id uint64, answer <-chan protocol.Frame) (protocol.Frame, error) {
	select {
	case frame := <-answer:
		return frame, nil
	case <-l.life.Done():
	case <-ctx.Done():
	}
	l.forget(id)
	if ctx.Err() != nil {
		return protocol.Frame{}, context.Cause(ctx)
	}
	return protocol.Frame{}, errCut
}
