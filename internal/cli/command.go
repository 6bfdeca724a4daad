package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// group returns a command that only holds subcommands. Unlike cobra's default, it fails on an unknown subcommand.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(command *cobra.Command, _ []string) error { return command.Help() }}
	command.AddCommand(commands...)
	return command
}

// connect returns a client for the server at url, ignoring the flags that normally choose the server.
func (a *app) connect(ctx context.Context, url string) (*client.Client, error) {
	return client.New(ctx, client.Options{URL: url, Token: a.options.Token, Progress: report})
}

// refuseNamespace fails if --namespace was given. Commands that have no use for a namespace call it.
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

// asOperator is like withClient, for a command that acts on a whole server, which in a cluster means every namespace.
func (a *app) asOperator(body func(context.Context, *client.Client, []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		if err := a.refuseNamespace(command); err != nil {
			return err
		}
		a.options.AllNamespaces = true
		return a.withClient(body)(command, args)
	}
}

// eachCommand returns a command that calls do for each argument. It carries on after a failure, and reports every failure.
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

// listCommand returns an ls command that prints the items that fetch returns.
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
