package plugin

import "github.com/spf13/cobra"

func (p *plugin) treeCommand() *cobra.Command {
	var pool string
	command := &cobra.Command{
		Use: "tree", Short: "Show each fork under its parent", Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			nodes, err := p.list(command.Context())
			if err != nil {
				return err
			}
			drawn := outline{branches: map[*node]string{}}
			for _, n := range nodes {
				if n.parent == nil && (pool == "" || n.pool() == pool) {
					drawn.add(n, "", "")
				}
			}
			return p.print(command, drawn.order, []string{"NAME", "PHASE", "POOL", "NODE", "AGE"}, func(n *node) []string {
				return []string{drawn.branches[n] + n.Name, phase(n.Sandbox), n.pool(), n.Status.Node, n.age()}
			})
		},
	}
	command.Flags().StringVar(&pool, "pool", "", "show only the sandboxes of this pool, and their forks")
	return command
}

// outline is a drawn tree: its nodes from top to bottom, and the branch lines to print before each name.
type outline struct {
	order    []*node
	branches map[*node]string
}

// add appends a node and its descendants. branch goes before the node's name, and indent before every descendant's line.
func (o *outline) add(n *node, branch, indent string) {
	o.order, o.branches[n] = append(o.order, n), branch
	for i, child := range n.children {
		if i < len(n.children)-1 {
			o.add(child, indent+"├── ", indent+"│   ")
		} else {
			o.add(child, indent+"└── ", indent+"    ")
		}
	}
}
