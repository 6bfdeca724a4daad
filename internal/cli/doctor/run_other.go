//go:build !linux

package doctor

import (
	"context"

	"mitos.run/mitos/internal/connect/localdaemon"
	"mitos.run/mitos/internal/storage/home"
)

// Run reports that this system cannot run sandboxes. That is only a warning, since the machine can still be a client.
func Run(context.Context, home.Dir) []Result {
	result := failed("local-daemon", localdaemon.CheckHost())
	result.Status = Warn
	return []Result{result}
}
