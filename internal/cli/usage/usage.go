// Package usage runs a command line so that its mistakes read like every other error.
package usage

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"mitos.run/mitos/api"
)

// Execute runs root and prints no error. One that comes from parsing is returned as invalid input.
func Execute(ctx context.Context, root *cobra.Command) error {
	parsed := false
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentPreRunE = func(command *cobra.Command, _ []string) error {
		if err := command.ValidateRequiredFlags(); err != nil {
			return err
		}
		err := command.ValidateFlagGroups()
		parsed = err == nil
		return err
	}
	command, err := root.ExecuteContextC(ctx)
	if err != nil && !parsed {
		return api.Invalid("command line", err.Error(), fmt.Sprintf("See `%s --help`.", command.CommandPath()))
	}
	return err
}

// FromEnvironment sets each of the command's flags that was not given from its variable: --a-b from prefix + A_B.
func FromEnvironment(command *cobra.Command, prefix string) (err error) {
	command.Flags().VisitAll(func(flag *pflag.Flag) {
		name := prefix + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		// Cobra's own flags, such as --version, carry an annotation.
		if value := strings.TrimSpace(os.Getenv(name)); value != "" && !flag.Changed && flag.Annotations == nil {
			if failure := flag.Value.Set(value); failure != nil {
				err = api.Invalid(name, failure.Error(), fmt.Sprintf("See --%s in `%s --help`.", flag.Name, command.CommandPath()))
			}
		}
	})
	return err
}

// Main runs a server's command until one of these signals comes, and ends the program if it fails.
func Main(root *cobra.Command, endings ...os.Signal) {
	ctx, stop := signal.NotifyContext(context.Background(), endings...)
	err := Execute(ctx, root)
	if stop(); err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s\n", root.Name(), api.AsError(err).Explain())
		os.Exit(1)
	}
}
