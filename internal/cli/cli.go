// Package cli is the mitos command. Results go to stdout; progress and errors go to stderr.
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
	"mitos.run/mitos/internal/display"
	"mitos.run/mitos/internal/usage"
	"mitos.run/mitos/internal/version"
)

// exitCode ends the program with a code, and no message.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit code %d", int(c)) }

// Main runs the command line, and returns the code to exit with.
func Main() int { return Execute(newRoot()) }

// Execute is Main for any tree of commands.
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

// interruptible ends a context at the first signal, with the exit code that a shell would give. A second one kills.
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
	root.PersistentFlags().StringVar(&a.options.Token, "token", "", "its bearer token (default: MITOS_API_KEY, else the credentials file)")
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

// group is a command that only holds others. Unlike cobra's default, it fails on an unknown one.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(command *cobra.Command, _ []string) error { return command.Help() }}
	command.AddCommand(commands...)
	return command
}

// connect is for a server that the command chooses, whatever the flags say.
func (a *app) connect(ctx context.Context, url string) (*client.Client, error) {
	return client.New(ctx, client.Options{URL: url, Token: a.options.Token, Progress: report})
}

// refuseNamespace is for the commands that have no use for one.
func (a *app) refuseNamespace(command *cobra.Command) error {
	if a.options.Namespace == "" {
		return nil
	}
	return api.Invalid("command line", fmt.Sprintf("`%s` takes no namespace", command.CommandPath()), "Leave out --namespace.")
}

// withClient adapts a function that needs the server into a command's body.
func (a *app) withClient(body func(context.Context, *client.Client, []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		server, err := client.New(command.Context(), a.options)
		if err != nil {
			return err
		}
		return body(command.Context(), server, args)
	}
}

// asOperator is withClient for a command that concerns all of a server, and so every namespace of a cluster.
func (a *app) asOperator(body func(context.Context, *client.Client, []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		if err := a.refuseNamespace(command); err != nil {
			return err
		}
		a.options.AllNamespaces = true
		return a.withClient(body)(command, args)
	}
}

// eachCommand does one thing to every argument, and reports every failure.
func (a *app) eachCommand(use, short string, do func(context.Context, *client.Client, string) error) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Args: cobra.MinimumNArgs(1),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) (last error) {
			for _, arg := range args {
				if err := do(ctx, server, arg); err != nil {
					if last != nil {
						report("mitos: " + api.AsError(last).Explain())
					}
					last = err
				}
			}
			return last
		}),
	}
}

// listCommand is an ls that prints what fetch returns.
func listCommand[T any](a *app, short string, fetch func(*client.Client, context.Context) ([]T, error), header []string, row func(T) []string) *cobra.Command {
	var as format
	command := &cobra.Command{
		Use: "ls", Aliases: []string{"list"}, Short: short, Args: cobra.NoArgs,
		RunE: a.withClient(func(ctx context.Context, server *client.Client, _ []string) error {
			items, err := fetch(server, ctx)
			if err != nil {
				return err
			}
			return printList(as, items, header, row)
		}),
	}
	addFormatFlag(command, &as)
	return command
}
