package service

import (
	"context"
	"time"
	"unicode/utf8"

	"mitos.run/mitos/api"
)

const (
	// DefaultExecTimeout applies to Exec and RunCode when the request sets no timeout.
	DefaultExecTimeout = time.Minute
	// MaxExecOutput is the most bytes that Exec and RunCode keep of stdout, and of stderr.
	MaxExecOutput = 16 << 20
)

// Exec runs a command and gathers its output. If the command cannot be launched, the result says so, and the error is nil.
func Exec(ctx context.Context, guest GuestProcesses, request api.ExecRequest) (api.ExecResult, error) {
	if request.TimeoutMS == 0 {
		request.TimeoutMS = DefaultExecTimeout.Milliseconds()
	}
	var result api.ExecResult
	var printed output
	exit, err := guest.Run(ctx, api.StreamRequest{ProcessRequest: api.ProcessRequest{ExecRequest: request}}, func(event api.Event) error {
		printed.keep(event)
		return nil
	})
	if api.HasCode(err, api.CodeLaunchFailed) {
		result.Error = api.AsError(err)
		result.ExitCode, _ = result.Error.Context["exit_code"].(int)
		return result, nil
	}
	result.Exit, result.Truncated = exit, printed.truncated
	result.Stdout, result.StdoutBytes = asText(printed.stdout)
	result.Stderr, result.StderrBytes = asText(printed.stderr)
	return result, err
}

// output gathers stdout and stderr, up to MaxExecOutput bytes of each.
type output struct {
	stdout, stderr []byte
	truncated      bool
}

func (o *output) keep(event api.Event) {
	stream := &o.stdout
	if event.Type == api.EventStderr {
		stream = &o.stderr
	}
	kept := min(len(event.Data), MaxExecOutput-len(*stream))
	*stream = append(*stream, event.Data[:kept]...)
	o.truncated = o.truncated || kept < len(event.Data) || event.Skipped > 0
}

// asText returns output as a string. If output is not valid UTF-8, which JSON would alter, it also returns the exact bytes.
func asText(output []byte) (string, []byte) {
	if utf8.Valid(output) {
		return string(output), nil
	}
	return string(output), output
}
