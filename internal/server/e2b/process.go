package e2b

// This file has the RPCs of envd's Process service that start, follow and list commands. processcontrol.go has the other handlers.

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"connectrpc.com/connect"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/httpserve"
)

const processService = "/process.Process/"

func (a *API) serveProcesses(mux *http.ServeMux) {
	idle := processEvent("keepalive", none{})
	streaming(a, mux, processService+"Start", idle, startProcess)
	streaming(a, mux, processService+"Connect", idle, followProcess)
	unary(a, mux, processService+"List", listProcesses)
	unary(a, mux, processService+"Update", onProcess(resize))
	unary(a, mux, processService+"SendInput", onProcess(sendInput))
	unary(a, mux, processService+"SendSignal", onProcess(sendSignal))
	unary(a, mux, processService+"CloseStdin", onProcess(closeStdin))
	mux.Handle(processService+"StreamInput", connect.NewClientStreamHandlerSimple(processService+"StreamInput",
		func(ctx context.Context, stream *connect.ClientStream[inputEvent]) (*none, error) {
			httpserve.AllowIdleInput(ctx)
			return &none{}, a.rpcError(ctx, streamInput(ctx, sandboxCallOf(ctx), stream))
		}, rpcOptions()))
}

type processConfig struct {
	Cmd  string            `json:"cmd"`
	Args []string          `json:"args"`
	Envs map[string]string `json:"envs,omitempty"`
	Cwd  string            `json:"cwd,omitempty"`
}

type pty struct {
	Size *api.TerminalSize `json:"size"`
}

type startRequest struct {
	Process processConfig `json:"process"`
	PTY     pty           `json:"pty"`
	Tag     string        `json:"tag"`
	Stdin   *bool         `json:"stdin"`
}

// processRequest has the fields of all RPCs that are about a running process.
type processRequest struct {
	Process struct {
		PID int `json:"pid"`
	} `json:"process"`
	PTY   pty `json:"pty"`
	Input struct {
		Stdin []byte `json:"stdin"`
		PTY   []byte `json:"pty"`
	} `json:"input"`
	// Signal is a name or a number.
	Signal any `json:"signal"`
}

type inputEvent struct {
	Start *processRequest `json:"start"`
	Data  *processRequest `json:"data"`
}

func processEvent(kind string, body any) any {
	return map[string]any{"event": map[string]any{kind: body}}
}

// startProcess runs a command and streams its output. The command goes on if the caller hangs up, but is killed at the RPC's timeout.
func startProcess(ctx context.Context, call *sandboxCall, request startRequest, send func(any) error) (err error) {
	if request.Tag != "" {
		return unsupported("tags of processes", "Use the pid.")
	}
	command := api.ProcessRequest{Terminal: request.PTY.Size, OpenStdin: !isOff(request.Stdin), ExecRequest: api.ExecRequest{
		Argv: append([]string{request.Process.Cmd}, request.Process.Args...), Env: request.Process.Envs, User: call.user,
	}}
	command.TimeoutMS, _ = strconv.ParseInt(call.Header.Get("Connect-Timeout-Ms"), 10, 64) // the Connect library has checked it
	call.NoteCommand(command.ExecRequest)
	if request.Process.Cwd != "" {
		if command.Cwd, err = call.absolute(ctx, request.Process.Cwd); err != nil {
			return err
		}
	}
	return sendEnd(send)(call.guest.Run(ctx, api.StreamRequest{ProcessRequest: command, Detach: true}, sendOutput(send, command.Terminal != nil)))
}

// followProcess streams a running command's output. It leaves out what was printed before the call.
func followProcess(ctx context.Context, call *sandboxCall, request processRequest, send func(any) error) error {
	process, err := findProcess(ctx, call, request)
	if err != nil {
		return err
	}
	emit := sendOutput(send, process.OnTerminal)
	if err := emit(api.Event{Type: api.EventStart, PID: process.PID}); err != nil {
		return err
	}
	return sendEnd(send)(call.guest.Follow(ctx, process.ID, api.Offsets{Stdout: process.StdoutBytes, Stderr: process.StderrBytes}, emit))
}

func sendOutput(send func(any) error, onTerminal bool) func(api.Event) error {
	return func(event api.Event) error {
		stream := string(event.Type)
		switch {
		case event.Type == api.EventStart:
			return send(processEvent("start", map[string]int{"pid": event.PID}))
		case event.Skipped > 0:
			return connect.NewError(connect.CodeDataLoss, errors.New("the process prints faster than this stream is read; write its output to a file"))
		case onTerminal:
			stream = "pty"
		}
		return send(processEvent("data", map[string][]byte{stream: event.Data}))
	}
}

func sendEnd(send func(any) error) func(api.Exit, error) error {
	return func(exit api.Exit, err error) error {
		if err != nil {
			return err
		} else if exit.TimedOut {
			return connect.NewError(connect.CodeDeadlineExceeded, errors.New("the command was killed at its timeout"))
		}
		end := map[string]any{"exitCode": exit.ExitCode, "exited": true, "status": fmt.Sprint("exit status ", exit.ExitCode)}
		if exit.ExitCode != 0 {
			end["error"] = end["status"]
			if exit.OutOfMemory {
				end["error"] = fmt.Sprint(end["status"], ": the sandbox ran out of memory")
			}
		}
		return send(processEvent("end", end))
	}
}

// listProcesses lists the running commands. It leaves out their environment variables, which may be secret.
func listProcesses(ctx context.Context, call *sandboxCall, _ none) (any, error) {
	processes, err := call.guest.Processes(ctx)
	running := []any{}
	for _, p := range processes {
		if p.Exit == nil && len(p.Argv) > 0 {
			running = append(running, map[string]any{"pid": p.PID, "config": processConfig{Cmd: p.Argv[0], Args: p.Argv[1:], Cwd: p.Cwd}})
		}
	}
	return map[string]any{"processes": running}, err
}

func findProcess(ctx context.Context, call *sandboxCall, request processRequest) (api.Process, error) {
	processes, err := call.guest.Processes(ctx)
	for _, process := range processes {
		if process.PID == request.Process.PID && process.Exit == nil {
			return process, nil
		}
	}
	if err == nil {
		err = api.NewError(api.CodeNotFound, fmt.Sprintf("process with pid %d not found", request.Process.PID), "", "It may have ended.")
	}
	return api.Process{}, err
}
