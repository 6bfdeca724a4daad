// Command mitos-controller reconciles the objects of mitos.run, and serves a cluster's gateway.
package main

import (
	"log/slog"
	"os"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"mitos.run/mitos/internal/cli/usage"
	"mitos.run/mitos/internal/kube/manager"
	"mitos.run/mitos/internal/util/version"
)

func main() {
	config := manager.Config{Namespace: os.Getenv("POD_NAMESPACE"), Pod: os.Getenv("POD_NAME")}
	command := &cobra.Command{
		Use:     "mitos-controller",
		Short:   "Run sandboxes on a Kubernetes cluster, and serve the API for them",
		Long:    "Run sandboxes on a Kubernetes cluster, and serve the API for them.\nEach flag can also be set by a variable, as in MITOS_AUDIT_LOG.",
		Version: version.String(),
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := usage.FromEnvironment(command, "MITOS_"); err != nil {
				return err
			}
			return manager.Run(command.Context(), config, slog.New(slog.NewTextHandler(os.Stderr, nil)))
		},
	}
	flags := command.Flags()
	flags.StringVar(&config.TLSAddr, "tls-addr", ":8443", "HOST:PORT that serves the API server, and callers with tokens, over TLS")
	flags.StringVar(&config.Addr, "addr", ":8080", "HOST:PORT that serves callers with tokens in the clear, for an Ingress; empty for none")
	flags.StringVar(&config.HealthAddr, "health-addr", ":8081", "HOST:PORT that serves /healthz and /readyz")
	flags.StringVar(&config.PreviewAddr, "preview-addr", "", "HOST:PORT that serves guests' pages to browsers")
	flags.StringVar(&config.PreviewURL, "preview-url", "", "how browsers reach that, as in https://*.previews.example")
	flags.StringVar(&config.AuditLog, "audit-log", "", "file that gets a line of JSON for each request")
	flags.StringVar(&config.MetricsAddr, "metrics-addr", "", "HOST:PORT that serves /metrics without a token")
	flags.StringVar(&config.OTLPEndpoint, "otlp-endpoint", "", "OpenTelemetry collector that gets a trace of each claim and fork, as in http://collector:4318")
	flags.DurationVar(&config.CertificateLife, "certificate-life", 90*24*time.Hour, "how long the controller's and the nodes' certificates last; they are renewed after two thirds of it")
	flags.BoolVar(&config.AgentSandbox, "agent-sandbox", false, "fulfil the objects of kubernetes-sigs/agent-sandbox, in place of its own controller")
	flags.StringVar(&config.OpenRouterAddr, "open-router-addr", "", "HOST:PORT that lets anybody into those sandboxes, in the namespaces labelled mitos.run/open-router=true")

	usage.Main(command, syscall.SIGINT, syscall.SIGTERM)
}
