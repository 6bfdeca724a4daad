package telemetry

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/span"
)

// Operation is a kind of work that callers wait for.
type Operation string

// The operations.
const (
	Claim      Operation = "claim"
	Fork       Operation = "fork"
	Pause      Operation = "pause"
	Resume     Operation = "resume"
	Checkpoint Operation = "checkpoint"
	Rollback   Operation = "rollback"
	Commit     Operation = "commit"
	Build      Operation = "build"
)

// These values of the label "code" are used besides the API's error codes.
const (
	succeeded = "ok"
	canceled  = "canceled"
)

// otherRoute stands for a request that no pattern has matched.
const otherRoute = "other"

func (t *Telemetry) countOperations() {
	t.operations = t.NewCounterVec(prometheus.CounterOpts{Name: "operations_total", Help: "Operations that have ended. The code is ok, canceled or an error code."}, []string{"operation", "code"})
	t.durations = t.NewHistogramVec(prometheus.HistogramOpts{
		Name: "operation_duration_seconds", Help: "How long successful operations took.",
		Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 120, 600},
	}, []string{"operation"})
	t.requests = t.NewCounterVec(prometheus.CounterOpts{Name: "http_requests_total", Help: "Requests that have ended. The code is ok, canceled or an error code."}, []string{"route", "code"})
	t.requests.WithLabelValues(otherRoute, succeeded)
}

// Expect starts the series of these operations at zero. Prometheus sees no increase in a series that first appears with a value of 1.
func (t *Telemetry) Expect(operations ...Operation) {
	for _, operation := range operations {
		t.durations.WithLabelValues(string(operation))
		for _, code := range []api.Code{succeeded, api.CodeNoCapacity, api.CodeInternal} {
			t.operations.WithLabelValues(string(operation), string(code))
		}
	}
}

// Measure counts and times an operation.
func (t *Telemetry) Measure(ctx context.Context, operation Operation) span.End {
	began := time.Now()
	return func(err *error) {
		var code api.Code
		if *err == nil {
			t.durations.WithLabelValues(string(operation)).Observe(time.Since(began).Seconds())
		} else {
			code = api.AsError(*err).Code
		}
		t.operations.WithLabelValues(string(operation), outcome(ctx, code)).Inc()
	}
}

// Trace is like Measure, and also starts a span. The span continues the caller's trace if ctx has one, and otherwise begins a new trace.
func (t *Telemetry) Trace(ctx context.Context, operation Operation) (context.Context, span.End) {
	measured := t.Measure(ctx, operation)
	ctx, traced := t.Root(ctx, string(operation))
	return ctx, func(err *error) { traced(err); measured(err) }
}

// Root is like Trace, for work that is not counted in the metrics.
func (t *Telemetry) Root(ctx context.Context, name string) (context.Context, span.End) {
	return span.Start(ctx, t.tracer, name)
}

// Request counts one HTTP request. route must be the pattern that matched, never the request's path.
func (t *Telemetry) Request(ctx context.Context, route string, failure api.Code) {
	t.requests.WithLabelValues(cmp.Or(route, otherRoute), outcome(ctx, failure)).Inc()
}

// outcome returns the value of the label "code". A failure after the caller has hung up counts as canceled, not as the server's error.
func outcome(ctx context.Context, failure api.Code) string {
	if failure != "" && errors.Is(ctx.Err(), context.Canceled) {
		return canceled
	}
	return cmp.Or(string(failure), succeeded)
}
