// Package plugin implements the `kubectl mitos` plugin. It lists Sandbox objects, and runs commands in their VMs through the gateway.
package plugin

import (
	"github.com/spf13/cobra"

	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli"
	"mitos.run/mitos/internal/util/version"
)

// Main runs the command line of `kubectl NAME`, and returns the code to exit with.
func Main(name string) int { return cli.Execute(newRoot(name)) }

// plugin holds the flags that every command takes.
type plugin struct {
	options client.Options
}

func newRoot(name string) *cobra.Command {
	p := &plugin{}
	typed := "kubectl " + name
	root := &cobra.Command{
		Use: "kubectl-" + name, Short: "Inspect and use a cluster's sandboxes", Version: version.String(),
		Annotations: map[string]string{cobra.CommandDisplayNameAnnotation: typed},
		// Cobra's completion script would take over the completion of `kubectl` itself.
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	cli.AddClusterFlags(root, &p.options)
	root.PersistentFlags().BoolVarP(&p.options.AllNamespaces, "all-namespaces", "A", false, "include every namespace (for ls, ps, tree and top)")
	inside := cli.Inside{Parent: typed, Noun: "NAME", Find: p.enter}
	root.AddCommand(p.lsCommand(), p.psCommand(), p.treeCommand(), p.topCommand(), p.logsCommand(),
		inside.ExecCommand(), inside.CopyCommand(), inside.PortForwardCommand())
	return root
}
