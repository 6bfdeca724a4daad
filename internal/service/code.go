package service

import (
	"context"

	"mitos.run/mitos/api"
)

// maxDisplays is the most bytes of displays, such as images and tables, that one cell's result holds.
const maxDisplays = 32 << 20

// RunCode runs a cell and gathers its whole result. It also passes each event to emit.
func RunCode(ctx context.Context, guest GuestCode, request api.CodeRequest, emit func(api.Event) error) (api.CodeResult, error) {
	if request.TimeoutMS == 0 {
		request.TimeoutMS = DefaultExecTimeout.Milliseconds()
	}
	// Each display counts for a little more than its data, so that empty displays cannot pile up without limit.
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
			room -= len(shown.Mime) + len(shown.Data) + displayOverhead
			if room >= 0 {
				displays = append(displays, *shown)
			}
		}
		return emit(event)
	})
	result.Text, result.Results, result.Stdout, result.Stderr = text, displays, string(printed.stdout), string(printed.stderr)
	result.Truncated = result.Truncated || printed.truncated || room < 0
	return result, err
}
