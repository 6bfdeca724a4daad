package e2b

// This file has the RPCs that act on a running process: input, signals and resizes.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"syscall"

	"connectrpc.com/connect"

	"mitos.run/mitos/api"
)

// processAction acts on the process that has this id.
type processAction func(ctx context.Context, call *sandboxCall, id string, request processRequest) error

// onProcess returns an RPC handler that finds the request's process, and passes its id to act.
func onProcess(act processAction) func(context.Context, *sandboxCall, processRequest) (none, error) {
	return func(ctx context.Context, call *sandboxCall, request processRequest) (none, error) {
		process, err := findProcess(ctx, call, request)
		if err == nil {
			err = act(ctx, call, process.ID, request)
		}
		return none{}, err
	}
}

func resize(ctx context.Context, call *sandboxCall, id string, request processRequest) error {
	if request.PTY.Size == nil {
		return nil
	}
	return call.guest.Resize(ctx, id, *request.PTY.Size)
}

func sendInput(ctx context.Context, call *sandboxCall, id string, request processRequest) error {
	return call.guest.WriteStdin(ctx, id, bytes.NewReader(append(request.Input.Stdin, request.Input.PTY...)), false)
}

func closeStdin(ctx context.Context, call *sandboxCall, id string, _ processRequest) error {
	return call.guest.WriteStdin(ctx, id, http.NoBody, true)
}

func sendSignal(ctx context.Context, call *sandboxCall, id string, request processRequest) error {
	switch fmt.Sprint(request.Signal) {
	case "SIGNAL_SIGKILL", "9":
		return call.guest.Signal(ctx, id, syscall.SIGKILL)
	case "SIGNAL_SIGTERM", "15":
		return call.guest.Signal(ctx, id, syscall.SIGTERM)
	}
	return api.Invalid("signal", "it is not known", "Send SIGNAL_SIGTERM or SIGNAL_SIGKILL.")
}

// streamInput serves a stream whose first message names a process, and whose other messages are input for that process.
func streamInput(ctx context.Context, call *sandboxCall, stream *connect.ClientStream[inputEvent]) (err error) {
	var process api.Process
	for err == nil && stream.Receive() {
		if event := stream.Msg(); event.Start != nil {
			process, err = findProcess(ctx, call, *event.Start)
		} else if event.Data != nil {
			err = sendInput(ctx, call, process.ID, *event.Data)
		}
	}
	return errors.Join(err, stream.Err())
}
