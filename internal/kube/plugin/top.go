package plugin

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
)

func (p *plugin) topCommand() *cobra.Command {
	return &cobra.Command{
		Use: "top", Short: "Show the memory and disk that each sandbox owns, and the memory that it shares", Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			nodes, err := p.list(command.Context())
			if err != nil {
				return err
			}
			usages, err := p.usages(command.Context())
			if err != nil {
				command.PrintErrln(display.Printable("Note: there are no figures: " + api.AsError(err).Explain()))
			}
			return p.print(command, nodes, []string{"NAME", "PHASE", "NODE", "UNIQUE-MEM", "SHARED-MEM", "UNIQUE-DISK"}, func(n *node) []string {
				var unique, shared, disk string
				if usage, known := usages[n.Status.ID]; known {
					unique, shared, disk = size(usage.UniqueMemoryBytes), size(usage.SharedMemoryBytes), size(usage.UniqueDiskBytes)
				}
				return []string{n.Name, phase(n.Sandbox), n.Status.Node, unique, shared, disk}
			})
		},
	}
}

// usages returns each sandbox's usage, by ID.
func (p *plugin) usages(ctx context.Context) (map[string]api.Usage, error) {
	gateway, err := client.NewForCluster(ctx, p.options)
	if err != nil {
		return nil, err
	}
	metering, err := gateway.Metering(ctx)
	usages := map[string]api.Usage{}
	for _, entry := range metering.Sandboxes {
		usages[entry.ID] = entry.Usage
	}
	return usages, err
}

// size formats a byte count. It uses Ki below 1 MiB, so that a small amount does not show as zero.
func size(bytes int64) string {
	if bytes > 0 && bytes < 1<<20 {
		return fmt.Sprintf("%dKi", (bytes+1023)>>10)
	}
	return display.Mebibytes(bytes)
}
