package cli

import (
	"context"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
)

// meteredSandbox is one row of `sandbox ls`. Usage is nil for a sandbox that is not running.
type meteredSandbox struct {
	api.Sandbox
	Usage *api.Usage `json:"usage,omitempty"`
}

func listMetered(ctx context.Context, server *client.Client) ([]meteredSandbox, error) {
	sandboxes, err := server.List(ctx)
	if err != nil {
		return nil, err
	}
	metering, err := server.Metering(ctx)
	usage := map[string]*api.Usage{}
	for _, entry := range metering.Sandboxes {
		usage[entry.ID] = &entry.Usage
	}
	list := make([]meteredSandbox, len(sandboxes))
	for i, sandbox := range sandboxes {
		list[i] = meteredSandbox{sandbox, usage[sandbox.ID]}
	}
	return list, err
}

func (a *app) listSandboxesCommand() *cobra.Command {
	var as format
	command := &cobra.Command{
		Use: "ls", Aliases: []string{"list"}, Short: "List sandboxes, with the host memory and disk that each uses", Args: cobra.NoArgs,
		RunE: a.withClient(func(ctx context.Context, server *client.Client, _ []string) error {
			sandboxes, err := listMetered(ctx, server)
			if err != nil {
				return err
			}
			header := []string{"ID", "NAME", "PHASE", "IMAGE", "PARENT", "CPU", "MEMORY", "UNIQUE-MEM", "SHARED-MEM", "UNIQUE-DISK", "ISOLATION", "AGE"}
			if !a.options.AllNamespaces || !server.InCluster() {
				return printList(as, sandboxes, header, meteredSandbox.row)
			}
			return printList(as, sandboxes, append([]string{"NAMESPACE"}, header...), func(s meteredSandbox) []string {
				s.Name, _, _ = strings.Cut(s.Name, api.OrgSeparator)
				return append([]string{s.Org}, s.row()...)
			})
		}),
	}
	addFormatFlag(command, &as)
	command.Flags().BoolVarP(&a.options.AllNamespaces, "all-namespaces", "A", false, "in a cluster, list the sandboxes of every namespace")
	return command
}

func (s meteredSandbox) row() []string {
	var unique, shared, disk string
	if s.Usage != nil {
		unique, shared, disk = display.Mebibytes(s.Usage.UniqueMemoryBytes), display.Mebibytes(s.Usage.SharedMemoryBytes), display.Mebibytes(s.Usage.UniqueDiskBytes)
	}
	return []string{
		s.ID, s.Name, string(s.Phase), s.Image, s.Parent, strconv.Itoa(s.CPU), string(s.Memory),
		unique, shared, disk, string(s.Isolation), display.Age(s.CreatedAt),
	}
}
