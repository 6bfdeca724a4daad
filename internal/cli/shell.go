package cli

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

func (a *app) shellCommand() *cobra.Command {
	terminal := client.Terminal{Keys: standardInput{}, Screen: os.Stdout}
	command := &cobra.Command{
		Use: "shell [flags] ID [LINE]", Short: "Open a terminal in a sandbox, with a shell or the given shell line", Args: cobra.RangeArgs(1, 2),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			if len(args) == 2 {
				terminal.Command = args[1]
			}
			if stdin := int(os.Stdin.Fd()); term.IsTerminal(stdin) {
				cooked, err := term.MakeRaw(stdin)
				if err != nil {
					return err
				}
				defer term.Restore(stdin, cooked) //nolint:errcheck // the terminal may be gone
				terminal.Size, terminal.Resizes = sizeOf(stdin), watchSize(stdin)
			}
			exit, err := server.Sandbox(args[0]).Terminal(ctx, terminal)
			if err == nil && exit.ExitCode != 0 {
				return exitCode(exit.ExitCode)
			}
			return err
		}),
	}
	command.Flags().StringVar(&terminal.Cwd, "cwd", "", "working directory (default: the image's WORKDIR, else /workspace)")
	command.Flags().StringVar(&terminal.User, "user", "", "user to run as (default: the image's USER, else root)")
	command.Flags().StringVar(&terminal.Process, "attach", "", "attach to the terminal of the process with this id, instead of starting a new process")
	return command
}

// sizeOf returns a terminal's size, or 80 by 24 if the terminal does not know it.
func sizeOf(terminal int) api.TerminalSize {
	cols, rows, err := term.GetSize(terminal)
	if size := (api.TerminalSize{Cols: cols, Rows: rows}); err == nil && size.Check() == nil {
		return size
	}
	return api.TerminalSize{Cols: 80, Rows: 24}
}

func watchSize(terminal int) <-chan api.TerminalSize {
	changes, sizes := make(chan os.Signal, 1), make(chan api.TerminalSize)
	signal.Notify(changes, syscall.SIGWINCH)
	go func() {
		for range changes {
			sizes <- sizeOf(terminal)
		}
	}()
	return sizes
}
