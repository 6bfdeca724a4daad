package client

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/connect/localdaemon"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry/progress"
)

// findLocal returns the URL of the local daemon. It starts the daemon if needed, unless Options.NoStart was set.
func (choice *Choice) findLocal(ctx context.Context, report func(string)) (url string, err error) {
	state, err := home.Find()
	if err != nil {
		return "", err
	}
	if choice.noStart {
		if owner, err := state.Owner(); err == nil && owner != nil && owner.URL != "" {
			return owner.URL, nil
		}
		return "", api.NewError(api.CodeUnreachable, "no answer from the local daemon", "it does not run", "Run `mitos daemon start`.")
	}
	owner, err := localdaemon.Start(progress.To(ctx, report), state, nil)
	if err != nil {
		return "", err
	}
	return owner.URL, nil
}
