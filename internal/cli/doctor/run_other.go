//go:build !linux

package doctor

import (
	"context"

	"mitos.run/mitos/internal/connect/localdaemon"
	"mitos.run/mitos/internal/storage/home"
)

// Run only warns, since a client has no need to run sandboxes itself.
func Run(context.Context, home.Dir) []Result {
	result := failed("local-daemon", localdaemon.CheckHost())
	result.Status = Warn
	return []Result{result}
}
