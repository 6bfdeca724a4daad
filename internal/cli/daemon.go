package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/connect/localdaemon"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry/progress"
)

// notRunningCode is what init scripts exit with for a service that is stopped.
const notRunningCode = 3

func (a *app) daemonCommand() *cobra.Command {
	var terminate, pause bool
	stop := &cobra.Command{
		Use: "stop", Short: "Stop the daemon; sandboxes keep running, and the next daemon adopts them", Args: cobra.NoArgs,
		RunE: a.withLocalDaemon(func(ctx context.Context, state home.Dir, owner *home.Owner, _ []string) error {
			switch {
			case terminate:
				return a.drainDaemon(ctx, state, terminateSandbox)
			case pause:
				return a.drainDaemon(ctx, state, pauseSandbox)
			case owner == nil:
				return nil
			}
			return localdaemon.Stop(ctx, state, owner)
		}),
	}
	stop.Flags().BoolVar(&terminate, "terminate", false, "terminate every sandbox first")
	stop.Flags().BoolVar(&pause, "pause", false, "pause every sandbox first, so that no VM runs and nothing is lost")
	stop.MarkFlagsMutuallyExclusive("terminate", "pause")
	return group("daemon", "Control the local daemon, which other commands start automatically",
		&cobra.Command{Use: "start [-- FORKD-FLAGS...]", Short: "Start the daemon, unless it is already running", RunE: a.withLocalDaemon(startDaemon)},
		&cobra.Command{Use: "status", Short: "Show whether the daemon is running; exit with 3 if it is not", Args: cobra.NoArgs, RunE: a.withLocalDaemon(daemonStatus)},
		stop,
	)
}

// withLocalDaemon adapts a function that works on this machine's state folder into a command's body.
// The function gets the daemon that owns the folder, or nil if none is running.
func (a *app) withLocalDaemon(body func(context.Context, home.Dir, *home.Owner, []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		if err := a.refuseNamespace(command); err != nil {
			return err
		}
		if err := localdaemon.CheckHost(); err != nil {
			return err
		}
		state, err := home.Find()
		if err != nil {
			return err
		}
		owner, err := state.Owner()
		if err != nil {
			return err
		}
		return body(progress.To(command.Context(), report), state, owner, args)
	}
}

func startDaemon(ctx context.Context, state home.Dir, owner *home.Owner, flags []string) error {
	if owner != nil && len(flags) > 0 {
		return api.NewError(api.CodeConflict, "cannot apply these flags", "the daemon is already running", "Run `mitos daemon stop` first. Sandboxes keep running meanwhile.")
	}
	owner, err := localdaemon.Start(ctx, state, flags)
	if err != nil {
		return err
	}
	return daemonStatus(ctx, state, owner, nil)
}

func daemonStatus(_ context.Context, state home.Dir, owner *home.Owner, _ []string) error {
	if owner == nil {
		fmt.Println("stopped")
		return exitCode(notRunningCode)
	}
	fmt.Printf("running\npid:   %d\nurl:   %s\nstate: %s\n", owner.PID, owner.URL, state)
	return nil
}

// drainDaemon ends the VM of every sandbox, and then stops the daemon.
func (a *app) drainDaemon(ctx context.Context, state home.Dir, end func(context.Context, *client.Client, api.Sandbox) error) error {
	// Sandboxes may be running without a daemon, and only a daemon can end them.
	owner, err := localdaemon.Start(ctx, state, nil)
	if err != nil {
		return err
	}
	server, err := a.connect(ctx, owner.URL)
	if err != nil {
		return err
	}
	sandboxes, err := server.List(ctx)
	for _, sandbox := range sandboxes {
		if failure := end(ctx, server, sandbox); failure != nil && !api.HasCode(failure, api.CodeNotFound) {
			err = failure
		}
	}
	server.Close()
	if err != nil {
		return err
	}
	return localdaemon.Stop(ctx, state, owner)
}

func terminateSandbox(ctx context.Context, server *client.Client, sandbox api.Sandbox) error {
	return server.Sandbox(sandbox.ID).Terminate(ctx)
}

func pauseSandbox(ctx context.Context, server *client.Client, sandbox api.Sandbox) (err error) {
	if sandbox.Phase == api.PhaseReady {
		_, err = server.Sandbox(sandbox.ID).Pause(ctx)
	}
	return err
}
