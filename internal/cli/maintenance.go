package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
)

func (a *app) checkCommand() *cobra.Command {
	return &cobra.Command{
		Use: "check", Short: "Verify all stored data, and repair what can be repaired; exit with 1 if damage remains", Args: cobra.NoArgs,
		RunE: a.asOperator(func(ctx context.Context, server *client.Client, _ []string) error {
			result, err := server.Check(ctx)
			if err != nil {
				return err
			}
			for _, problem := range result.Problems {
				if problem.Repaired {
					fmt.Println(display.Printable(fmt.Sprintf("mended   %s: %s", problem.What, problem.Cause)))
				} else {
					fmt.Println(display.Printable(fmt.Sprintf("DAMAGED  %s: %s\n         %s", problem.What, problem.Cause, problem.Remediation)))
					err = exitCode(1)
				}
			}
			fmt.Printf("Checked %d templates, %d manifests and %d chunks: %d problems.\n", result.Templates, result.Manifests, result.Chunks, len(result.Problems))
			return err
		}),
	}
}

func (a *app) gcCommand() *cobra.Command {
	var request api.CollectRequest
	command := &cobra.Command{
		Use: "gc", Short: "Remove stored data that nothing needs, and build cache entries unused for a week", Args: cobra.NoArgs,
		RunE: a.asOperator(func(ctx context.Context, server *client.Client, _ []string) error {
			result, err := server.Collect(ctx, request)
			if err == nil {
				fmt.Printf("Freed %s, with %d chunks.\n", display.Mebibytes(result.FreedBytes), result.Chunks)
			}
			return err
		}),
	}
	command.Flags().BoolVar(&request.All, "all", false, "empty the whole build cache")
	return command
}
