// Package span lets any layer add spans to a trace, without importing the metrics or the exporters. If a context has no trace, it does nothing.
package span

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"mitos.run/mitos/api"
)

// Scope is the name of the OpenTelemetry instrumentation scope.
const Scope = "mitos.run/mitos"

// End finishes a span. It takes a pointer to the error, so that it can be deferred: defer end(&err).
type End func(*error)

// Begin starts a span as a child of the span in ctx.
func Begin(ctx context.Context, name string, options ...trace.SpanStartOption) (context.Context, End) {
	return Start(ctx, trace.SpanFromContext(ctx).TracerProvider().Tracer(Scope), name, options...)
}

// Start is like Begin, but takes a tracer. So it works for the first span of this process in a trace.
func Start(ctx context.Context, tracer trace.Tracer, name string, options ...trace.SpanStartOption) (context.Context, End) {
	ctx, step := tracer.Start(ctx, name, options...)
	return ctx, func(err *error) {
		if *err != nil {
			// Only the code is recorded, since an error's cause may quote a guest's output, and with it a secret.
			step.SetStatus(codes.Error, string(api.AsError(*err).Code))
		}
		step.End()
	}
}

// Do runs a function in a new span.
func Do(ctx context.Context, name string, step func(context.Context) error) (err error) {
	ctx, end := Begin(ctx, name)
	defer end(&err)
	return step(ctx)
}

// Note sets an attribute on the span in ctx, unless the value is empty.
func Note(ctx context.Context, key, value string) {
	if value != "" {
		trace.SpanFromContext(ctx).SetAttributes(attribute.String("mitos."+key, value))
	}
}

// Ref identifies a span. The zero Ref means no span.
type Ref = trace.SpanContext

// Of returns the span in ctx.
func Of(ctx context.Context) Ref { return trace.SpanContextFromContext(ctx) }

// Link records that the span in ctx uses the work of a span in another trace.
func Link(ctx context.Context, to Ref) {
	trace.SpanFromContext(ctx).AddLink(trace.Link{SpanContext: to})
}

// Header is the W3C Trace Context header, which names the caller's span.
const Header = "traceparent"

// Parent returns the value of Header for the span in ctx, or "" if there is no span.
func Parent(ctx context.Context) string {
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return carrier[Header]
}

// Within returns a context that continues a caller's trace, given the value of Header. A malformed value is ignored.
func Within(ctx context.Context, parent string) context.Context {
	return propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{Header: parent})
}
