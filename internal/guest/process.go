package guest

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"math"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// Command is a fully resolved command.
type Command struct {
	Argv, Env []string
	Dir, User string
	Timeout   time.Duration
	// Stdin is the whole of standard input, unless OpenStdin leaves that to WriteStdin.
	Stdin     []byte
	OpenStdin bool
	Terminal  *api.TerminalSize
	// ID is random if left out.
	ID string
	// Reseed sends it SIGURG in each copy of the guest, before it runs there.
	Reseed bool
	// Detach makes a Run leave it to the background, and to other readers.
	Detach bool
	// attached makes the command wait for a Follow that consumes, so that no output is ever dropped.
	attached bool
}

// Start launches a command in the background.
func (c *Client) Start(ctx context.Context, command Command) (api.Process, error) {
	request := protocol.Start{
		ID: cmp.Or(command.ID, "p-"+strings.ToLower(rand.Text()[:12])), Argv: command.Argv, Env: command.Env, Dir: command.Dir,
		User: command.User, Timeout: int64(command.Timeout), Stdin: command.OpenStdin, Attached: command.attached, Reseed: command.Reseed,
	}
	if command.Terminal != nil {
		request.Terminal = new(encodeSize(*command.Terminal))
	}
	if len(command.Stdin) > 0 {
		request.Input = c.lastID.Add(1)
		if err := c.upload(ctx, call{op: protocol.OpBuffer, request: protocol.Handle{Handle: request.Input}}, request.Input, bytes.NewReader(command.Stdin)); err != nil {
			return api.Process{}, explain(err, "pass standard input")
		}
	}
	var reply protocol.Process
	// A start that was sent will happen, so the caller has to learn its id.
	ctx = context.WithoutCancel(ctx)
	if _, err := c.do(ctx, call{op: protocol.OpStart, request: request, reply: &reply}); err != nil {
		return api.Process{}, explainLaunch(err)
	}
	reply.ID = request.ID
	return describeProcess(reply), nil
}

// Follow emits a process's output from an offset on, and returns how it ended.
func (c *Client) Follow(ctx context.Context, id string, from api.Offsets, emit func(api.Event) error) (api.Exit, error) {
	return c.follow(ctx, protocol.Output{ID: id, From: [2]int64{from.Stdout, from.Stderr}}, emit)
}

func (c *Client) follow(ctx context.Context, request protocol.Output, emit func(api.Event) error) (api.Exit, error) {
	for {
		var reply protocol.OutputReply
		data, err := c.do(ctx, call{op: protocol.OpOutput, request: request, reply: &reply})
		if err != nil {
			return api.Exit{}, explain(err, "read the process's output")
		}
		for i, stream := range []api.EventType{api.EventStdout, api.EventStderr} {
			length, skipped := reply.Length[i], reply.From[i]-request.From[i]
			if length < 0 || length > len(data) || reply.From[i] < request.From[i] || reply.From[i] > math.MaxInt64-protocol.MaxData {
				return api.Exit{}, malformed(errors.New("output at an impossible offset"))
			}
			if length == 0 {
				continue
			}
			if err := emit(api.Event{Type: stream, Data: data[:length], Offset: reply.From[i], Skipped: skipped}); err != nil {
				return api.Exit{}, err
			}
			data, request.From[i] = data[length:], reply.From[i]+int64(length)
		}
		if reply.Exit != nil {
			return *describeExit(reply.Exit), nil
		}
	}
}

// WriteStdin feeds a process all of input as it arrives, and then closes its standard input if asked to.
func (c *Client) WriteStdin(ctx context.Context, id string, input io.Reader, thenClose bool) error {
	buffer := make([]byte, 64<<10)
	for {
		n, readErr := input.Read(buffer)
		last := errors.Is(readErr, io.EOF)
		if readErr != nil && !last {
			return readErr
		}
		err := c.writeAll(ctx, protocol.OpInput, protocol.Input{ID: id, Close: last && thenClose}, buffer[:n])
		if err != nil || last {
			return explain(err, "write to the process")
		}
	}
}

// writeAll repeats a call until the guest has taken all of data.
func (c *Client) writeAll(ctx context.Context, op protocol.Op, request any, data []byte) error {
	for {
		var reply protocol.InputReply
		chunk := data[:min(len(data), protocol.MaxData)]
		if _, err := c.do(ctx, call{op: op, request: request, data: chunk, reply: &reply}); err != nil {
			return err
		}
		if data = data[min(max(reply.Written, 0), len(chunk)):]; len(data) == 0 {
			return nil
		}
	}
}

// ErrNoProcess says that a conversation never began.
var ErrNoProcess = errors.New("no such process")

// Converse writes to a background process, and emits all that it prints from then on, until emit fails or it ends.
// The process then waits for a reader, until EndConversation.
func (c *Client) Converse(ctx context.Context, id string, input []byte, emit func(api.Event) error) (api.Exit, error) {
	var reply protocol.InputReply
	first := input[:min(len(input), protocol.MaxData)]
	_, err := c.do(ctx, call{op: protocol.OpInput, request: protocol.Input{ID: id, Attach: true}, data: first, reply: &reply})
	if rest := input[min(max(reply.Written, 0), len(first)):]; err == nil && len(rest) > 0 {
		err = c.writeAll(ctx, protocol.OpInput, protocol.Input{ID: id}, rest)
	}
	switch {
	case refusedWith(err, syscall.ESRCH):
		return api.Exit{}, ErrNoProcess
	case refusedWith(err, syscall.EPIPE): // it has ended, and its exit is the answer
	case err != nil:
		return api.Exit{}, explain(err, "write to the process")
	}
	return c.follow(ctx, protocol.Output{ID: id, From: reply.From, Consume: true}, emit)
}

// EndConversation lets a process print again without waiting for a reader.
func (c *Client) EndConversation(ctx context.Context, id string) error {
	_, err := c.do(ctx, call{op: protocol.OpDetach, request: protocol.ProcessRef{ID: id}})
	return explain(err, "detach from the process")
}

// Resize resizes a process's terminal.
func (c *Client) Resize(ctx context.Context, id string, size api.TerminalSize) error {
	if err := size.Check(); err != nil {
		return err
	}
	_, err := c.do(ctx, call{op: protocol.OpResize, request: protocol.Resize{ID: id, Size: encodeSize(size)}})
	return explain(err, "resize the terminal")
}

func encodeSize(size api.TerminalSize) protocol.Size {
	return protocol.Size{Cols: uint16(size.Cols), Rows: uint16(size.Rows)}
}

// Signal signals a process's group.
func (c *Client) Signal(ctx context.Context, id string, signal syscall.Signal) error {
	_, err := c.do(ctx, call{op: protocol.OpSignal, request: protocol.Signal{ID: id, Number: int(signal)}})
	return explain(err, "signal the process")
}

// Forget drops a process and its output. If it still runs, it is killed with all that it started.
func (c *Client) Forget(ctx context.Context, id string) error {
	_, err := c.do(ctx, call{op: protocol.OpForget, request: protocol.ProcessRef{ID: id}})
	return explain(err, "remove the process")
}

// Processes lists the commands that run or are remembered.
func (c *Client) Processes(ctx context.Context) ([]api.Process, error) {
	var reply protocol.ProcessList
	_, err := c.do(ctx, call{op: protocol.OpProcesses, reply: &reply})
	processes := make([]api.Process, len(reply.Processes))
	for i, process := range reply.Processes {
		processes[i] = describeProcess(process)
	}
	return processes, explain(err, "list processes")
}

func describeProcess(p protocol.Process) api.Process {
	return api.Process{
		ID: p.ID, PID: p.PID, Argv: p.Argv, Cwd: p.Dir, OnTerminal: p.Terminal, StartedAt: time.Unix(0, p.Started).UTC(),
		StdoutBytes: p.Printed[0], StderrBytes: p.Printed[1], Exit: describeExit(p.Exit),
	}
}

func describeExit(exit *protocol.Exit) *api.Exit {
	if exit == nil {
		return nil
	}
	return &api.Exit{ExitCode: exit.Code, DurationMS: float64(exit.Duration/1e3) / 1e3, TimedOut: exit.TimedOut}
}
