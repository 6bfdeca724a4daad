package cli

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"mitos.run/mitos/internal/cli/devcluster"
)

func (a *app) devCommand() *cobra.Command {
	step := func(use, short, skipHelp string, do func(devcluster.Cluster, context.Context) error) *cobra.Command {
		cluster := devcluster.Cluster{Log: os.Stderr}
		command := &cobra.Command{
			Use: use, Short: short, Args: cobra.NoArgs,
			RunE: func(command *cobra.Command, _ []string) error {
				if err := a.refuseNamespace(command); err != nil {
					return err
				}
				cluster.Kubeconfig = a.options.Kubeconfig
				return do(cluster, command.Context())
			},
		}
		command.Flags().BoolVar(&cluster.Existing, "skip-cluster-create", false, skipHelp)
		return command
	}
	return group("dev", "Run a Kubernetes cluster for development",
		step("up", "Make the kind cluster "+devcluster.Name+", install mitos, and wait for the pool "+devcluster.Pool,
			"install into kubectl's current context instead; its nodes must already have the images", devcluster.Cluster.Up),
		step("down", "Delete the kind cluster "+devcluster.Name,
			"instead remove mitos, with every sandbox and workspace, from kubectl's current context", devcluster.Cluster.Down))
}
