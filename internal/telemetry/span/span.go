// Package span marks the steps of a trace. Where a context has no trace, it does nothing.
package span

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"mitos.run/mitos/api"
)

// Scope names the instrumentation.
const Scope = "mitos.run/mitos"

// End finishes a step, given the address of its error. It suits a defer.
type End func(*error)

// Begin starts a step within that of ctx.
func Begin(ctx context.Context, name string, options ...trace.SpanStartOption) (context.Context, End) {
	return Start(ctx, trace.SpanFromContext(ctx).TracerProvider().Tracer(Scope), name, options...)
}

// Start is Begin for a step that may be the first in this process.
func Start(ctx context.Context, tracer trace.Tracer, name string, options ...trace.SpanStartOption) (context.Context, End) {
	ctx, step := tracer.Start(ctx, name, options...)
	return ctx, func(err *error) {
		if *err != nil {
			// A cause may quote a guest, and so a secret.
			step.SetStatus(codes.Error, string(api.AsError(*err).Code))
		}
		step.End()
	}
}

// Do runs a step.
func Do(ctx context.Context, name string, step func(context.Context) error) (err error) {
	ctx, end := Begin(ctx, name)
	defer end(&err)
	return step(ctx)
}

// Note gives the step of ctx an attribute, unless the value is empty.
func Note(ctx context.Context, key, value string) {
	if value != "" {
		trace.SpanFromContext(ctx).SetAttributes(attribute.String("mitos."+key, value))
	}
}

// Ref identifies a step. The zero Ref is none.
type Ref = trace.SpanContext

// Of returns the step of ctx.
func Of(ctx context.Context) Ref { return trace.SpanContextFromContext(ctx) }

// Link says that the step of ctx uses the work of one in another trace.
func Link(ctx context.Context, to Ref) {
	trace.SpanFromContext(ctx).AddLink(trace.Link{SpanContext: to})
}

// Header is where W3C's Trace Context names a caller's step.
const Header = "traceparent"

// Parent returns the value of that header for the step of ctx, or nothing.
func Parent(ctx context.Context) string {
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return carrier[Header]
}

// Within returns a context whose first step carries on a caller's trace. A value that is malformed is ignored.
func Within(ctx context.Context, parent string) context.Context {
	return propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{Header: parent})
}
