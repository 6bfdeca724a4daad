package server

// This file has the routes that run commands in a guest and control its processes.

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpserve"
)

func exec(x *exchange, guest service.Guest) error {
	var request api.ExecRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	x.noteCommand(request)
	return answer[api.ExecResult](x, http.StatusOK)(service.Exec(x.Context(), guest, request))
}

func execStream(x *exchange, guest service.Guest) error {
	var request api.StreamRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	x.noteCommand(request.ExecRequest)
	httpserve.AllowPauses(x.Context())
	return x.exited(guest.Run(x.Context(), request, x.emit))
}

// exited ends a stream of output with the process's exit, unless the stream failed.
func (x *exchange) exited(exit api.Exit, err error) error {
	if err != nil {
		return err
	}
	return x.emit(api.Event{Type: api.EventExit, Exit: &exit})
}

func startProcess(x *exchange, guest service.Guest) error {
	var request api.ProcessRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	x.noteCommand(request.ExecRequest)
	return answer[api.Process](x, http.StatusCreated)(guest.Start(x.Context(), request))
}

func listProcesses(x *exchange, guest service.Guest) error {
	processes, err := guest.Processes(x.Context())
	return answer[api.ProcessList](x, http.StatusOK)(api.ProcessList{Processes: processes}, err)
}

func removeProcess(x *exchange, guest service.Guest) error {
	return x.done(guest.Forget(x.Context(), x.PathValue("process")))
}

func followProcess(x *exchange, guest service.Guest) error {
	stdout, _, badStdout := x.number("stdout_offset", 10, 63)
	stderr, _, badStderr := x.number("stderr_offset", 10, 63)
	if err := errors.Join(badStdout, badStderr); err != nil {
		return err
	}
	httpserve.AllowPauses(x.Context())
	return x.exited(guest.Follow(x.Context(), x.PathValue("process"), api.Offsets{Stdout: int64(stdout), Stderr: int64(stderr)}, x.emit))
}

func writeStdin(x *exchange, guest service.Guest) error {
	thenClose, err := x.flag("close")
	if err != nil {
		return err
	}
	httpserve.AllowIdleInput(x.Context())
	return x.done(guest.WriteStdin(x.Context(), x.PathValue("process"), x.Body, thenClose))
}

func signalProcess(x *exchange, guest service.Guest) error {
	var request api.SignalRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	signal := unix.SignalNum("SIG" + strings.TrimPrefix(strings.ToUpper(request.Signal), "SIG"))
	if signal == 0 {
		return api.Invalid("signal", fmt.Sprintf("there is no signal %.40q", request.Signal), "Give a name such as TERM, INT or KILL.")
	}
	return x.done(guest.Signal(x.Context(), x.PathValue("process"), signal))
}
