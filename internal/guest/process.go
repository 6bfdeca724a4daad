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

// Command is a command to run in a guest, with all defaults already applied.
type Command struct {
	Argv, Env []string
	Dir, User string
	Timeout   time.Duration
	// Stdin is all of standard input. If OpenStdin is set instead, standard input stays open for WriteStdin.
	Stdin     []byte
	OpenStdin bool
	Terminal  *api.TerminalSize
	// ID names the process. If it is empty, a random ID is chosen.
	ID string
	// Reseed asks for SIGURG to be sent to the process in each copy of the guest, before the process resumes there.
	Reseed bool
	// Detach makes Run leave the process running if the caller gives up, and keep its output for other readers.
	Detach bool
	// attached makes the command block until a reader has consumed its output, so that no output is ever dropped.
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
	// Once the call is sent the process will start, so wait for the reply even if the caller gives up. The caller needs the ID.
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
				return api.Exit{}, malformed(errors.New("a process's output has an invalid offset"))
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

// WriteStdin copies input to a process's standard input as it arrives. With thenClose, it closes standard input at the end.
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

// writeAll repeats a call until the guest has accepted all of data.
func (c *Client) writeAll(ctx context.Context, op protocol.Op, request any, data []byte) error {
	for {
		var reply protocol.InputReply
		chunk := data[:min(len(data), protocol.MaxData)]
		if _, err := c.do(ctx, call{op: op, request: request, data: chunk, reply: &reply}); err != nil {
			return err
		}
		data = data[min(max(reply.Written, 0), len(chunk)):]
		if len(data) == 0 {
			return nil
		}
	}
}

// ErrNoProcess means that AttachProcess found no process with the ID, and so wrote nothing.
var ErrNoProcess = errors.New("no such process")

// AttachProcess writes input to a background process, and emits everything that it prints from then on, until emit fails or the process ends.
// The process stays attached until DetachProcess: it blocks, and drops no output, when nobody reads.
func (c *Client) AttachProcess(ctx context.Context, id string, input []byte, emit func(api.Event) error) (api.Exit, error) {
	var reply protocol.InputReply
	first := input[:min(len(input), protocol.MaxData)]
	_, err := c.do(ctx, call{op: protocol.OpInput, request: protocol.Input{ID: id, Attach: true}, data: first, reply: &reply})
	if rest := input[min(max(reply.Written, 0), len(first)):]; err == nil && len(rest) > 0 {
		err = c.writeAll(ctx, protocol.OpInput, protocol.Input{ID: id}, rest)
	}
	switch {
	case refusedWith(err, syscall.ESRCH):
		return api.Exit{}, ErrNoProcess
	case refusedWith(err, syscall.EPIPE): // the process has ended, so report its exit
	case err != nil:
		return api.Exit{}, explain(err, "write to the process")
	}
	return c.follow(ctx, protocol.Output{ID: id, From: reply.From, Consume: true}, emit)
}

// DetachProcess lets an attached process print without waiting for a reader.
func (c *Client) DetachProcess(ctx context.Context, id string) error {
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

// Signal sends a signal to a process's process group.
func (c *Client) Signal(ctx context.Context, id string, signal syscall.Signal) error {
	_, err := c.do(ctx, call{op: protocol.OpSignal, request: protocol.Signal{ID: id, Number: int(signal)}})
	return explain(err, "signal the process")
}

// Forget removes a process and its output from the agent. If the process is still running, it is killed with all its descendants.
func (c *Client) Forget(ctx context.Context, id string) error {
	_, err := c.do(ctx, call{op: protocol.OpForget, request: protocol.ProcessRef{ID: id}})
	return explain(err, "remove the process")
}

// Processes lists the running processes, and the ended processes that the agent still remembers.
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
	return &api.Exit{ExitCode: exit.Code, DurationMS: float64(exit.Duration/1e3) / 1e3, TimedOut: exit.TimedOut, OutOfMemory: exit.OutOfMemory}
}
