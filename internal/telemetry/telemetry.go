// Package telemetry is what a server tells of itself: Prometheus metrics and OpenTelemetry traces.
//
// No label takes a value that a caller chose, so the series are few and tell of no tenant.
package telemetry

import (
	"context"
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/trace"

	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/util/version"
)

// flushTime is how long a server that stops waits for the collector.
const flushTime = 2 * time.Second

// Registry holds metrics.
type Registry interface {
	prometheus.Registerer
	prometheus.Gatherer
}

// Options configures a Telemetry.
type Options struct {
	// Program names the service in traces.
	Program string
	// Prefix begins the name of each metric of ours.
	Prefix string
	// OTLPEndpoint is where traces go. Without one there are none.
	OTLPEndpoint string
	// Registry is that of a framework. If it is nil there is a new one, with the metrics of the process.
	Registry Registry
	Log      *slog.Logger
}

// Telemetry is safe for concurrent use.
type Telemetry struct {
	// Factory makes further metrics.
	promauto.Factory
	// Metrics answers a scrape.
	Metrics http.Handler

	registerer prometheus.Registerer
	tracer     trace.Tracer
	flush      func(context.Context) error

	operations, requests *prometheus.CounterVec
	durations            *prometheus.HistogramVec
}

// Open does not wait for the collector, and no request ever does.
func Open(ctx context.Context, options Options) (*Telemetry, error) {
	traces, flush, err := openTraces(ctx, options)
	if err != nil {
		return nil, err
	}
	registry := options.Registry
	if registry == nil {
		registry = prometheus.NewRegistry()
		registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	}
	t := &Telemetry{tracer: traces.Tracer(span.Scope), flush: flush, registerer: prometheus.WrapRegistererWithPrefix(options.Prefix, registry)}
	t.Factory = promauto.With(t.registerer)
	t.Metrics = promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
	t.NewGauge(prometheus.GaugeOpts{Name: "build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": version.String()}}).Set(1)
	t.countOperations()
	return t, nil
}

// Close sends the spans that still wait.
func (t *Telemetry) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), flushTime)
	defer cancel()
	_ = t.flush(ctx) // a collector that is away has been logged
}

// Gauge describes a figure that is read at each scrape. It has at most one label.
type Gauge struct{ Name, Label, Help string }

// Set gives a gauge its value, for one value of its label if it has one.
type Set func(gauge Gauge, value float64, label ...string)

// Watch has read set some gauges at each scrape.
func (t *Telemetry) Watch(read func(Set)) { t.registerer.MustRegister(watcher(read)) }

type watcher func(Set)

// Describe says nothing, which leaves the registry to check each scrape instead.
func (watcher) Describe(chan<- *prometheus.Desc) {}

func (read watcher) Collect(into chan<- prometheus.Metric) {
	read(func(gauge Gauge, value float64, label ...string) {
		described := prometheus.NewDesc(gauge.Name, gauge.Help, []string{gauge.Label}[:len(label)], nil)
		into <- prometheus.MustNewConstMetric(described, prometheus.GaugeValue, value, label...)
	})
}
