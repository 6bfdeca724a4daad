package plugin

import (
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"mitos.run/mitos/internal/cli/display"
)

// print writes a table with a row for each node. With -A, it adds a first column for the namespace.
func (p *plugin) print(command *cobra.Command, nodes []*node, header []string, row func(*node) []string) error {
	rows := make([][]string, len(nodes))
	for i, n := range nodes {
		rows[i] = row(n)
		if p.options.AllNamespaces {
			rows[i] = slices.Insert(rows[i], 0, n.Namespace)
		}
	}
	if p.options.AllNamespaces {
		header = slices.Insert(header, 0, "NAMESPACE")
	}
	return display.Table(command.OutOrStdout(), header, rows)
}

func (n *node) age() string { return display.Age(n.CreationTimestamp.Time) }

func (p *plugin) lsCommand() *cobra.Command {
	return &cobra.Command{
		Use: "ls", Aliases: []string{"list"}, Short: "List sandboxes", Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			nodes, err := p.list(command.Context())
			if err != nil {
				return err
			}
			return p.print(command, nodes, []string{"NAME", "PHASE", "POOL", "PARENT", "NODE", "HUSK", "ISOLATION", "AGE"}, func(n *node) []string {
				return []string{n.Name, phase(n.Sandbox), n.pool(), n.parentName(), n.Status.Node, n.Status.Husk, n.Status.Isolation, n.age()}
			})
		},
	}
}

func (p *plugin) psCommand() *cobra.Command {
	return &cobra.Command{
		Use: "ps [NAME]", Short: "List all forks, or the forks of one sandbox", Args: cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			nodes, err := p.list(command.Context())
			if err != nil {
				return err
			}
			if len(args) == 1 && !slices.ContainsFunc(nodes, func(n *node) bool { return n.Name == args[0] || n.parentName() == args[0] }) {
				return noSuchSandbox(args[0])
			}
			forks := slices.DeleteFunc(nodes, func(n *node) bool { return n.parentName() == "" || len(args) == 1 && n.parentName() != args[0] })
			return p.print(command, forks, []string{"NAME", "PARENT", "PHASE", "NODE", "FORKS", "AGE"}, func(n *node) []string {
				return []string{n.Name, n.parentName(), phase(n.Sandbox), n.Status.Node, strconv.Itoa(len(n.children)), n.age()}
			})
		},
	}
}
