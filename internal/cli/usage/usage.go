// Package usage runs the cobra command line of every mitos program, so that a usage mistake is reported like any other error:
// with a code, a cause and a remedy.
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

// Execute runs root without printing any error. It returns an error from parsing the command line as invalid input.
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

// FromEnvironment sets each flag that is not on the command line from its environment variable. The variable for --a-b is prefix + "A_B".
func FromEnvironment(command *cobra.Command, prefix string) (err error) {
	command.Flags().VisitAll(func(flag *pflag.Flag) {
		name := prefix + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		// Skip cobra's own flags, such as --version, which carry an annotation.
		if value := strings.TrimSpace(os.Getenv(name)); value != "" && !flag.Changed && flag.Annotations == nil {
			if failure := flag.Value.Set(value); failure != nil {
				err = api.Invalid(name, failure.Error(), fmt.Sprintf("See --%s in `%s --help`.", flag.Name, command.CommandPath()))
			}
		}
	})
	return err
}

// Main runs a server's command until one of stopSignals arrives. If the command fails, it prints the error and exits.
func Main(root *cobra.Command, stopSignals ...os.Signal) {
	ctx, stop := signal.NotifyContext(context.Background(), stopSignals...)
	err := Execute(ctx, root)
	stop()
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s\n", root.Name(), api.AsError(err).Explain())
		os.Exit(1)
	}
}
