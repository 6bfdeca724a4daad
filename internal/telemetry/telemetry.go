// Package telemetry provides a server's Prometheus metrics and OpenTelemetry traces.
//
// No label takes a value that a caller chose. So there are few series, and they reveal nothing about any tenant.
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

// flushTime is how long a stopping server waits for the collector to take its last spans.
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
	// Prefix begins the name of each mitos metric.
	Prefix string
	// OTLPEndpoint is where traces go. If it is empty, nothing is traced.
	OTLPEndpoint string
	// Registry is an existing registry to add to, such as a framework's. If it is nil, Open makes a registry with the metrics of the process.
	Registry Registry
	Log      *slog.Logger
}

// Telemetry holds one server's metrics and tracer. It is safe for concurrent use.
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

// Open sets up the metrics and the tracer. Neither Open nor any request waits for the collector.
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

// Close sends the spans that are still buffered.
func (t *Telemetry) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), flushTime)
	defer cancel()
	_ = t.flush(ctx) // the error handler has logged any failure to reach the collector
}

// Gauge describes a figure that is read at each scrape. It has at most one label.
type Gauge struct{ Name, Label, Help string }

// Set reports a gauge's value. For a gauge with a label, it also takes the label's value.
type Set func(gauge Gauge, value float64, label ...string)

// Watch calls read at each scrape, to report the current values of some gauges.
func (t *Telemetry) Watch(read func(Set)) { t.registerer.MustRegister(watcher(read)) }

type watcher func(Set)

// Describe declares no metrics in advance. The registry then checks the metrics of each scrape instead.
func (watcher) Describe(chan<- *prometheus.Desc) {}

func (read watcher) Collect(into chan<- prometheus.Metric) {
	read(func(gauge Gauge, value float64, label ...string) {
		described := prometheus.NewDesc(gauge.Name, gauge.Help, []string{gauge.Label}[:len(label)], nil)
		into <- prometheus.MustNewConstMetric(described, prometheus.GaugeValue, value, label...)
	})
}
