package agent

import (
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

const (
	// attachedWindow is how far a stream may run ahead of its reader.
	attachedWindow = 2 * protocol.MaxData
	// lateWindow widens attachedWindow once the command has exited, so that a slow reader does not hold up its descendants' last output.
	lateWindow = 1 << 20
	// backgroundHistory is the most bytes of one stream that are kept while the command is not attached.
	backgroundHistory = 4 << 20
	pipeCapacity      = 64 << 10
)

// output holds a command's stdout and stderr. They are read by offset, so that a reader can repeat a read after a cut.
type output struct {
	budget *outputBudget

	mu       sync.Mutex
	changed  chan struct{}
	streams  [2]stream
	attached bool
	exit     *protocol.Exit
}

type stream struct {
	pipe     *os.File
	start    int64 // the offset of data[0]
	data     []byte
	complete bool
	// kept is how many bytes at the start of data have been consumed, and are kept only for other readers.
	kept int
}

var pumpBuffers = sync.Pool{New: func() any { return new([pipeCapacity]byte) }}

func newOutput(pipes [2]*os.File, attached bool, budget *outputBudget) *output {
	o := &output{budget: budget, changed: make(chan struct{}), attached: attached}
	budget.track(o, true)
	for i, pipe := range pipes {
		o.streams[i] = stream{pipe: pipe, complete: pipe == nil}
		if pipe != nil {
			go o.pump(&o.streams[i])
		}
	}
	return o
}

// update runs change under the output's lock, and wakes every waiter.
func (o *output) update(change func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	change()
	close(o.changed)
	o.changed = make(chan struct{})
}

// await waits until ready is true or the timeout fires. It returns with o.mu locked.
func (o *output) await(timeout <-chan time.Time, ready func() bool) {
	for o.mu.Lock(); !ready(); o.mu.Lock() {
		changed := o.changed
		o.mu.Unlock()
		select {
		case <-changed:
		case <-timeout:
			o.mu.Lock()
			return
		}
	}
}

// pump copies a pipe into its stream until the pipe or the command ends.
func (o *output) pump(s *stream) {
	defer s.pipe.Close()
	buffer := pumpBuffers.Get().(*[pipeCapacity]byte)
	defer pumpBuffers.Put(buffer)
	for {
		o.await(nil, func() bool { return o.hasRoom(s) })
		o.mu.Unlock()
		n, err := s.pipe.Read(buffer[:])
		if err == nil {
			o.update(func() { o.keep(s, buffer[:n]) })
			o.budget.grew(n)
			continue
		}
		// Collect what is still buffered. That includes after EIO, which a closed terminal may return before its last bytes.
		rest := readBuffered(s.pipe, buffer[:])
		o.update(func() { o.keep(s, rest); s.complete = true })
		o.budget.grew(len(rest))
		if errors.Is(err, os.ErrDeadlineExceeded) {
			// The command has ended, but descendants may still hold the pipe. Keep draining it, so that they neither block nor get SIGPIPE.
			_, _ = io.Copy(io.Discard, s.pipe)
		}
		return
	}
}

func (o *output) hasRoom(s *stream) bool {
	window := attachedWindow
	if o.exit != nil {
		window += lateWindow
	}
	return !o.attached || len(s.data)-s.kept < window
}

// readBuffered returns what a pipe or a terminal holds now, without waiting for its writers to close it.
func readBuffered(pipe *os.File, buffer []byte) (rest []byte) {
	const largestPipe = 1 << 20
	if pipe.SetReadDeadline(time.Time{}) != nil {
		return nil
	}
	_ = control(pipe, func(fd int) error { // any error means that there is no more
		for len(rest) < largestPipe {
			n, err := unix.Read(fd, buffer)
			if n <= 0 {
				return err
			}
			rest = append(rest, buffer[:n]...)
		}
		return nil
	})
	return rest
}

func (o *output) keep(s *stream, data []byte) {
	s.data = append(s.data, data...)
	if !o.attached {
		s.dropBefore(s.end() - backgroundHistory)
	}
}

func (s *stream) end() int64 { return s.start + int64(len(s.data)) }

func (s *stream) dropBefore(offset int64) {
	if offset = min(offset, s.end()); offset > s.start {
		s.data, s.kept, s.start = s.data[offset-s.start:], max(s.kept-int(offset-s.start), 0), offset
	}
}

func (s *stream) consume(offset, keep int64) {
	s.dropBefore(offset - keep)
	s.kept = int(max(min(offset, s.end())-s.start, 0))
}

// finish records the command's exit. The output ends once the command's descendants have passed on what they still hold of it.
func (o *output) finish(exit protocol.Exit, left descendants) {
	o.update(func() { o.exit = &exit })
	go func() {
		left.awaitLateOutput(o)
		for i := range o.streams {
			// This interrupts the pump. It fails only if the pump has ended already.
			_ = o.streams[i].pipe.SetReadDeadline(time.Unix(0, 1))
		}
	}()
}

// awaitEnd reports whether the output has ended, after waiting at most limit for that.
func (o *output) awaitEnd(limit time.Duration) bool {
	timeout := time.NewTimer(limit)
	defer timeout.Stop()
	o.await(timeout.C, o.ended)
	defer o.mu.Unlock()
	return o.ended()
}

// hasUnreadPipe reports whether a pipe holds output that its pump has yet to read. A writer may be asleep until the pump reads it.
func (o *output) hasUnreadPipe() bool {
	var unread int
	for i := range o.streams {
		if pipe := o.streams[i].pipe; pipe != nil && unread == 0 {
			_ = control(pipe, func(fd int) (err error) { // fails if the pump has closed the pipe
				unread, err = unix.IoctlGetInt(fd, unix.TIOCINQ)
				return err
			})
		}
	}
	return unread > 0
}

// attach drops the output so far, and makes the command wait for a reader. It returns the offsets at which new output begins.
func (o *output) attach() (from [2]int64) {
	o.update(func() {
		o.attached = true
		for i := range o.streams {
			from[i] = o.streams[i].end()
			o.streams[i].dropBefore(from[i])
		}
	})
	return from
}

func (o *output) detach() {
	o.update(func() { o.attached = false })
}

func (o *output) ended() bool {
	return o.exit != nil && o.streams[0].complete && o.streams[1].complete
}

func (o *output) read(request protocol.Output) (reply protocol.OutputReply, data []byte) {
	if request.Consume {
		o.update(func() {
			o.streams[0].consume(request.From[0], request.Keep)
			o.streams[1].consume(request.From[1], request.Keep)
		})
	}
	timeout := time.NewTimer(protocol.MaxWait)
	defer timeout.Stop()
	o.await(timeout.C, func() bool {
		return o.ended() || o.streams[0].end() > request.From[0] || o.streams[1].end() > request.From[1]
	})
	defer o.mu.Unlock()

	last := o.ended()
	for i, s := range o.streams {
		reply.From[i] = max(request.From[i], s.start)
		pending := s.data[min(reply.From[i], s.end())-s.start:]
		// Give each stream half a frame, so that a busy stream cannot starve the other.
		reply.Length[i] = min(len(pending), protocol.MaxData/2)
		data = append(data, pending[:reply.Length[i]]...)
		last = last && reply.Length[i] == len(pending)
	}
	if last {
		reply.Exit = o.exit
	}
	return reply, data
}

func (o *output) printed() [2]int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return [2]int64{o.streams[0].end(), o.streams[1].end()}
}

// status returns the command's exit, or nil if it is running, and whether the command is attached to a reader.
func (o *output) status() (exit *protocol.Exit, attached bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.exit, o.attached
}
