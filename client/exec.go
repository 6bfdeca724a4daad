package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"mitos.run/mitos/api"
)

// Exec runs a command and returns all of its output. A non-zero exit is a result, not an error.
func (s *Sandbox) Exec(ctx context.Context, request api.ExecRequest) (api.ExecResult, error) {
	return call[api.ExecResult](ctx, s.client, http.MethodPost, s.path+"/exec", request)
}

// Stdio holds the input and output of a streamed command. Any field may be nil.
type Stdio struct {
	// Stdin is read in the background, and may still be blocked in a Read when the command has ended.
	Stdin          io.Reader
	Stdout, Stderr io.Writer
}

// Stream runs a command and passes on its input and output as they come. If ctx ends, the command is killed.
func (s *Sandbox) Stream(ctx context.Context, request api.StreamRequest, stdio Stdio) (api.Exit, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	request.OpenStdin = request.OpenStdin || stdio.Stdin != nil
	return s.stream(ctx, http.MethodPost, s.path+"/exec/stream", request, func(event api.Event) error {
		switch {
		case event.Type == api.EventStart && stdio.Stdin != nil:
			go s.Process(event.Process).feed(ctx, stdio.Stdin, cancel)
		case event.Type == api.EventStdout && stdio.Stdout != nil:
			_, err := stdio.Stdout.Write(event.Data)
			return err
		case event.Type == api.EventStderr && stdio.Stderr != nil:
			_, err := stdio.Stderr.Write(event.Data)
			return err
		}
		return nil
	})
}

func (s *Sandbox) stream(ctx context.Context, method, path string, body any, handle func(api.Event) error) (api.Exit, error) {
	last, err := s.client.stream(ctx, method, path, body, handle)
	if err != nil {
		return api.Exit{}, err
	}
	if last.Exit == nil {
		return api.Exit{}, s.client.connectionError(ctx, errors.New("the stream ended without an exit"))
	}
	return *last.Exit, nil
}

// Start launches a command in the background.
func (s *Sandbox) Start(ctx context.Context, request api.ProcessRequest) (api.Process, error) {
	return call[api.Process](ctx, s.client, http.MethodPost, s.path+"/processes", request)
}

// Processes lists the running commands and the ended commands that the guest still remembers, oldest first.
func (s *Sandbox) Processes(ctx context.Context) ([]api.Process, error) {
	list, err := call[api.ProcessList](ctx, s.client, http.MethodGet, s.path+"/processes", nil)
	return list.Processes, err
}

// Process is a handle on one command. A fork's children have their parent's commands, under the same ids.
type Process struct {
	sandbox *Sandbox
	path    string
}

// Process returns a handle on the command of this id. It makes no request.
func (s *Sandbox) Process(id string) *Process {
	return &Process{s, s.path + "/processes/" + url.PathEscape(id)}
}

// Follow calls handle with the command's output, starting at an offset. It returns when the command ends or handle fails.
func (p *Process) Follow(ctx context.Context, from api.Offsets, handle func(api.Event) error) (api.Exit, error) {
	return p.sandbox.stream(ctx, http.MethodGet, fmt.Sprintf("%s/output?stdout_offset=%d&stderr_offset=%d", p.path, from.Stdout, from.Stderr), nil, handle)
}

// WriteStdin copies input to the command's standard input, and then closes that if thenClose is set.
func (p *Process) WriteStdin(ctx context.Context, input io.Reader, thenClose bool) error {
	return p.sandbox.client.do(ctx, http.MethodPost, fmt.Sprintf("%s/stdin?close=%t", p.path, thenClose), input)
}

// feed copies all of input to the command. It is not an error if the command stops reading.
// But if input fails or the guest stops answering, the command would wait for the rest forever, so feed calls abort.
func (p *Process) feed(ctx context.Context, input io.Reader, abort func(error)) {
	if err := p.WriteStdin(ctx, watchedReader{input, abort}, true); api.HasCode(err, api.CodeGuestUnresponsive) {
		abort(err)
	}
}

// watchedReader calls failed when a read returns an error other than io.EOF.
type watchedReader struct {
	io.Reader
	failed func(error)
}

func (r watchedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		r.failed(err)
	}
	return n, err
}

// Signal sends a signal, such as "TERM", to the command's process group.
func (p *Process) Signal(ctx context.Context, signal string) error {
	return p.sandbox.client.do(ctx, http.MethodPost, p.path+"/signal", api.SignalRequest{Signal: signal})
}

// Remove deletes the command from the list. If it is still running, it is killed with every process that it started.
func (p *Process) Remove(ctx context.Context) error {
	return p.sandbox.client.do(ctx, http.MethodDelete, p.path, nil)
}

// Resize resizes the command's terminal.
func (p *Process) Resize(ctx context.Context, size api.TerminalSize) error {
	return p.sandbox.client.do(ctx, http.MethodPost, p.path+"/resize", size)
}
