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
		Long:    "Run sandboxes on a Kubernetes cluster, and serve the API for them.\nEach flag can also be set by an environment variable, such as MITOS_AUDIT_LOG for --audit-log.",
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
	flags.StringVar(&config.TLSAddr, "tls-addr", ":8443", "HOST:PORT that serves the gateway over TLS, to the Kubernetes API server and to callers with tokens")
	flags.StringVar(&config.Addr, "addr", ":8080", "HOST:PORT that serves the gateway without TLS to callers with tokens, for an Ingress; empty to turn it off")
	flags.StringVar(&config.HealthAddr, "health-addr", ":8081", "HOST:PORT that serves /healthz and /readyz")
	flags.StringVar(&config.PreviewAddr, "preview-addr", "", "HOST:PORT that serves guests' pages to browsers")
	flags.StringVar(&config.PreviewURL, "preview-url", "", "URL at which browsers reach --preview-addr, such as https://*.previews.example")
	flags.StringVar(&config.AuditLog, "audit-log", "", "file to append one line of JSON to for each request")
	flags.StringVar(&config.MetricsAddr, "metrics-addr", "", "HOST:PORT that serves /metrics without a token")
	flags.StringVar(&config.OTLPEndpoint, "otlp-endpoint", "", "OpenTelemetry collector to send a trace of each claim and fork to, such as http://collector:4318")
	flags.DurationVar(&config.CertificateLife, "certificate-life", 90*24*time.Hour, "lifetime of the controller's and the nodes' certificates; they are renewed after two thirds of it")
	flags.BoolVar(&config.AgentSandbox, "agent-sandbox", false, "reconcile the objects of kubernetes-sigs/agent-sandbox, in place of that project's own controller")
	flags.StringVar(&config.OpenRouterAddr, "open-router-addr", "",
		"HOST:PORT that serves the sandboxes of --agent-sandbox without authentication, in namespaces labelled mitos.run/open-router=true")

	usage.Main(command, syscall.SIGINT, syscall.SIGTERM)
}
