package server

// This file has the routes for terminals. A terminal is a WebSocket that is joined to a process with a PTY.

import (
	"bytes"
	"cmp"
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/socket"
)

func resizeTerminal(x *exchange, guest service.Guest) error {
	var size api.TerminalSize
	if err := x.decode(&size); err != nil {
		return err
	}
	return x.done(guest.Resize(x.Context(), x.PathValue("process"), size))
}

// terminal starts a command on a new terminal, or attaches to the terminal of the process that the query names.
func terminal(x *exchange, guest service.Guest) error {
	query := x.URL.Query()
	cols, colsGiven, badCols := x.number("cols", 10, 16)
	rows, rowsGiven, badRows := x.number("rows", 10, 16)
	size := api.TerminalSize{Cols: int(cmp.Or(cols, 80)), Rows: int(cmp.Or(rows, 24))}
	if err := cmp.Or(badCols, badRows, size.Check()); err != nil {
		return err
	}
	request := api.StreamRequest{ProcessRequest: api.ProcessRequest{
		ExecRequest: api.ExecRequest{Command: query.Get("command"), Cwd: query.Get("cwd"), User: query.Get("user")}, Terminal: &size,
	}}
	x.noteCommand(request.ExecRequest)
	process := query.Get("process")
	if process == "" {
		return x.relayTerminal(guest, func(ctx context.Context, emit func(api.Event) error) (api.Exit, error) {
			return guest.Run(ctx, request, emit)
		})
	}
	if request.Command+request.Cwd+request.User != "" {
		return api.Invalid("query", "a running process already has its command, cwd and user", "Give either process, or any of command, cwd and user.")
	}
	if colsGiven || rowsGiven {
		if err := guest.Resize(x.Context(), process, size); err != nil {
			return err
		}
	}
	return x.relayTerminal(guest, func(ctx context.Context, emit func(api.Event) error) (api.Exit, error) {
		if err := emit(api.Event{Type: api.EventStart, Process: process}); err != nil {
			return api.Exit{}, err
		}
		return guest.Follow(ctx, process, api.Offsets{}, emit)
	})
}

// relayTerminal joins a WebSocket to a process. run emits the start of that process, and then its output.
func (x *exchange) relayTerminal(guest service.Guest, run func(context.Context, func(api.Event) error) (api.Exit, error)) error {
	return x.upgrade(func(ctx context.Context, s *socket.Socket) error {
		ctx, stop := context.WithCancelCause(ctx)
		defer stop(nil)
		exit, err := run(ctx, func(event api.Event) (err error) {
			if event.Type == api.EventStart {
				go func() { stop(feedTerminal(ctx, s, guest, event.Process)) }()
				return s.SendJSON(event)
			}
			_, err = s.Write(event.Data)
			return err
		})
		if err != nil {
			return err
		}
		return s.SendJSON(api.Event{Type: api.EventExit, Exit: &exit})
	})
}

// feedTerminal passes the caller's keys and resizes to the process, until the socket closes.
func feedTerminal(ctx context.Context, s *socket.Socket, guest service.Guest, process string) error {
	return socket.Listen(s, func(data []byte) error {
		// Input that is typed after the command has ended is dropped. An error here would cut off the command's last output.
		if err := guest.WriteStdin(ctx, process, bytes.NewReader(data), false); !api.HasCode(err, api.CodeConflict) {
			return err
		}
		return nil
	}, func(message api.SocketMessage) error {
		if message.Type != api.SocketResize || message.TerminalSize == nil {
			return api.Invalid("message", "the only text message that a terminal takes is a resize",
				`Send keys in binary messages, and sizes as {"type": "resize", "cols": 80, "rows": 24}.`)
		}
		return guest.Resize(ctx, process, *message.TerminalSize)
	})
}
