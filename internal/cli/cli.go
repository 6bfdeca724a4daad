// Package cli implements the mitos command, which is a client of the /v1 API. Results go to stdout; progress and errors go to stderr.
// Its subpackages hold the larger commands, and helpers that the project's other programs share.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
	"mitos.run/mitos/internal/cli/usage"
	"mitos.run/mitos/internal/util/version"
)

// exitCode is an error that makes the program exit with this code, without printing a message.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit code %d", int(c)) }

// Main runs the command line, and returns the code to exit with.
func Main() int { return Execute(newRoot()) }

// Execute runs a tree of commands, prints any error, and returns the code to exit with. The kubectl plugin uses it too.
func Execute(root *cobra.Command) int {
	ctx, stop := interruptible()
	defer stop()
	err := usage.Execute(ctx, root)
	if code, ok := errors.AsType[exitCode](errors.Join(context.Cause(ctx), err)); ok {
		return int(code)
	} else if err == nil {
		return 0
	}
	failure := api.AsError(err)
	fmt.Fprintln(os.Stderr, "mitos:", display.Printable(failure.Explain()))
	if code, ok := failure.Context["exit_code"].(float64); ok && failure.Code == api.CodeLaunchFailed {
		return int(code)
	}
	return 1
}

// interruptible returns a context that ends at the first SIGINT or SIGTERM. Its cause is the exit code that a shell would report.
// A second signal kills the program.
func interruptible() (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	go func() {
		received := <-signals
		signal.Stop(signals)
		cancel(exitCode(128 + received.(syscall.Signal)))
	}()
	return ctx, func() { cancel(nil) }
}

// app holds the flags that every command takes.
type app struct {
	options client.Options
}

func newRoot() *cobra.Command {
	a := &app{client.Options{Progress: report}}
	root := &cobra.Command{Use: "mitos", Short: "Forkable computers for AI agents", Version: version.String()}
	root.PersistentFlags().StringVar(&a.options.URL, "url", "", "server to use (default: MITOS_URL, else a cluster that serves mitos, else a local daemon)")
	root.PersistentFlags().StringVar(&a.options.Token, "token", "", "the server's bearer token (default: MITOS_API_KEY, else the credentials file)")
	AddClusterFlags(root, &a.options)
	root.AddCommand(
		a.runCommand(), a.sandboxCommand(), a.snapshotCommand(), a.templateCommand(), a.poolCommand(), a.workspaceCommand(), a.authCommand(), a.daemonCommand(), a.setupCommand(), a.doctorCommand(),
		a.checkCommand(), a.gcCommand(), a.devCommand(), a.consoleCommand(),
		&cobra.Command{
			Use: "version", Short: "Print the version", Args: cobra.NoArgs,
			Run: func(*cobra.Command, []string) { fmt.Println("mitos", version.String()) },
		},
	)
	a.addCompletions(root)
	return root
}
