package manager

import (
	"context"
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"mitos.run/mitos/internal/util/httpserve"
)

// noAddress is how controller-runtime turns a listener off.
const noAddress = "0"

// addMonitoring serves the health probes and the metrics, in every replica.
// controller-runtime has servers for both, but they wait without limit for a caller that stalls.
func (c Config) addMonitoring(ctx context.Context, m manager.Manager, log *slog.Logger) error {
	probes, ping := http.NewServeMux(), &healthz.Handler{Checks: map[string]healthz.Checker{"ping": healthz.Ping}}
	for _, path := range []string{"/healthz", "/readyz"} {
		probes.Handle(path, http.StripPrefix(path, ping))
		probes.Handle(path+"/", http.StripPrefix(path, ping))
	}
	scrapes := http.NewServeMux()
	scrapes.Handle("/metrics", promhttp.HandlerFor(metrics.Registry, promhttp.HandlerOpts{}))

	add := func(what, flag, addr string, handler http.Handler) error {
		if addr == "" || addr == noAddress {
			return nil
		}
		listener, err := httpserve.Listen(ctx, what, flag, addr)
		if err != nil {
			return err
		}
		return m.Add(&manager.Server{Name: what, Server: httpserve.NewServer(handler, log), Listener: listener, ShutdownTimeout: new(5 * time.Second)})
	}
	if err := add("health probes", "--health-addr", c.HealthAddr, probes); err != nil {
		return err
	}
	return add("metrics", "--metrics-addr", c.MetricsAddr, scrapes)
}
