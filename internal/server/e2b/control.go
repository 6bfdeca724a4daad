package e2b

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

func onProcess(act func(ctx context.Context, v *visit, id string, request processRequest) error) func(context.Context, *visit, processRequest) (none, error) {
	return func(ctx context.Context, v *visit, request processRequest) (none, error) {
		process, err := findProcess(ctx, v, request)
		if err == nil {
			err = act(ctx, v, process.ID, request)
		}
		return none{}, err
	}
}

func resize(ctx context.Context, v *visit, id string, request processRequest) error {
	if request.PTY.Size == nil {
		return nil
	}
	return v.guest.Resize(ctx, id, *request.PTY.Size)
}

func sendInput(ctx context.Context, v *visit, id string, request processRequest) error {
	return v.guest.WriteStdin(ctx, id, bytes.NewReader(append(request.Input.Stdin, request.Input.PTY...)), false)
}

func closeStdin(ctx context.Context, v *visit, id string, _ processRequest) error {
	return v.guest.WriteStdin(ctx, id, http.NoBody, true)
}

func sendSignal(ctx context.Context, v *visit, id string, request processRequest) error {
	switch fmt.Sprint(request.Signal) {
	case "SIGNAL_SIGKILL", "9":
		return v.guest.Signal(ctx, id, syscall.SIGKILL)
	case "SIGNAL_SIGTERM", "15":
		return v.guest.Signal(ctx, id, syscall.SIGTERM)
	}
	return api.Invalid("signal", "it is not known", "Send SIGNAL_SIGTERM or SIGNAL_SIGKILL.")
}

func streamInput(ctx context.Context, v *visit, stream *connect.ClientStream[inputEvent]) (err error) {
	var process api.Process
	for err == nil && stream.Receive() {
		if event := stream.Msg(); event.Start != nil {
			process, err = findProcess(ctx, v, *event.Start)
		} else if event.Data != nil {
			err = sendInput(ctx, v, process.ID, *event.Data)
		}
	}
	return errors.Join(err, stream.Err())
}
