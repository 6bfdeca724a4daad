package service

import (
	"context"

	"mitos.run/mitos/api"
)

// maxDisplays bounds the bytes of all that one cell shows.
const maxDisplays = 32 << 20

// RunCode runs a cell and gathers its whole result. It also hands each event on to emit.
func RunCode(ctx context.Context, guest Guest, request api.CodeRequest, emit func(api.Event) error) (api.CodeResult, error) {
	if request.TimeoutMS == 0 {
		request.TimeoutMS = DefaultExecTimeout.Milliseconds()
	}
	const displayOverhead = 64
	var printed output
	var text *string
	displays, room := []api.Display{}, maxDisplays
	result, err := guest.RunCode(ctx, request, func(event api.Event) error {
		printed.keep(event)
		if shown := event.Display; shown != nil {
			if shown.Main && shown.Mime == "text/plain" {
				text = &shown.Data
			}
			if room -= len(shown.Mime) + len(shown.Data) + displayOverhead; room >= 0 {
				displays = append(displays, *shown)
			}
		}
		return emit(event)
	})
	result.Text, result.Results, result.Stdout, result.Stderr = text, displays, string(printed.stdout), string(printed.stderr)
	result.Truncated = result.Truncated || printed.truncated || room < 0
	return result, err
}
