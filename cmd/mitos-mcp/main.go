// Command mitos-mcp gives a model sandboxes, over the Model Context Protocol.
package main

import (
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"mitos.run/mitos/internal/cli/usage"
	"mitos.run/mitos/internal/mcp"
	"mitos.run/mitos/internal/util/version"
)

func main() {
	var config mcp.Config
	command := &cobra.Command{
		Use:     "mitos-mcp",
		Short:   "Give a model sandboxes, over the Model Context Protocol",
		Long:    "Give a model sandboxes, over the Model Context Protocol.\nA sandbox is terminated when the client that created it disconnects.",
		Version: version.String(),
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return mcp.Run(command.Context(), config, slog.New(slog.NewTextHandler(os.Stderr, nil)))
		},
	}
	flags := command.Flags()
	flags.StringVar(&config.HTTP, "http", "", "HOST:PORT to serve streamable HTTP on, at /mcp (default: stdio)")
	flags.StringVar(&config.Server.URL, "url", "", "mitos server to use (default: MITOS_URL, else a cluster that serves mitos, else a local daemon)")
	flags.StringVar(&config.Server.Token, "token", "", "the server's bearer token, which callers of --http must also send (default: MITOS_API_KEY, else the credentials file)")
	flags.StringVar(&config.Server.Kubeconfig, "kubeconfig", "", "kubeconfig file of the cluster (default: KUBECONFIG, else the pod's service account, else ~/.kube/config)")
	flags.StringVarP(&config.Server.Namespace, "namespace", "n", "", "namespace of the cluster to work in (default: the context's, or the pod's)")
	flags.StringSliceVar(&config.Allow, "allow", nil, "let every sandbox reach a name, *.name, address or CIDR, each with an optional :PORT and then /udp for UDP, or a preset such as pypi")
	flags.DurationVar(&config.TTL, "ttl", time.Hour, "how long sandboxes survive after their client vanishes, or while this machine sleeps")

	// Catch SIGPIPE. Otherwise a write to a client that has gone would end the program before it has cleaned up.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	stopSignals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		stopSignals = append(stopSignals, syscall.SIGHUP)
	}
	usage.Main(command, stopSignals...)
}
