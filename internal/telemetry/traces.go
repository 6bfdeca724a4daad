package telemetry

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"net/url"
	"os"
	"strings"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/version"
)

// These are OTLP's registered ports.
const grpcPort, httpPort = "4317", "4318"

func openTraces(ctx context.Context, options Options) (_ trace.TracerProvider, flush func(context.Context) error, _ error) {
	if options.OTLPEndpoint == "" {
		return noop.NewTracerProvider(), func(context.Context) error { return nil }, nil
	}
	address, overGRPC, err := parseEndpoint(options.OTLPEndpoint, cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL")))
	if err != nil {
		return nil, nil, err
	}
	var exporter sdk.SpanExporter
	if overGRPC {
		exporter, err = otlptracegrpc.New(ctx, otlptracegrpc.WithEndpointURL(address))
	} else {
		exporter, err = otlptracehttp.New(ctx, otlptracehttp.WithEndpointURL(address))
	}
	if err != nil {
		return nil, nil, api.Invalid("--otlp-endpoint", err.Error(), "Check the OTEL_EXPORTER_OTLP variables.")
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { options.Log.Warn("cannot send traces", "error", err) }))
	self, err := resource.New(ctx, resource.WithHost(),
		resource.WithAttributes(attribute.String("service.name", options.Program), attribute.String("service.version", version.String())), resource.WithFromEnv())
	if err != nil {
		options.Log.Warn("traces lack some attributes", "error", err)
	}
	provider := sdk.NewTracerProvider(sdk.WithBatcher(exporter), sdk.WithResource(self), sdk.WithIDGenerator(idGenerator{}))
	return provider, provider.Shutdown, nil
}

// parseEndpoint returns the collector's URL and protocol. If no protocol is named, OTLP's registered ports decide.
// On any other port, a URL means HTTP, and HOST:PORT means gRPC.
func parseEndpoint(endpoint, protocol string) (address string, overGRPC bool, _ error) {
	const remedy = "Give an endpoint such as http://collector:4318 or collector:4317. Credentials go in OTEL_EXPORTER_OTLP_HEADERS."
	bare := !strings.Contains(endpoint, "://")
	endpoint = strings.TrimSpace(endpoint)
	if bare {
		endpoint = "http://" + endpoint
	}
	parsed, err := url.Parse(endpoint)
	// The error does not quote the endpoint, since it may hold a password.
	if err != nil || parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Hostname() == "" || bare && parsed.Port() == "" || parsed.User != nil || parsed.RawQuery != "" {
		return "", false, api.Invalid("--otlp-endpoint", "it is neither HOST:PORT nor a plain http or https URL", remedy)
	}
	switch protocol {
	case "":
		overGRPC = parsed.Port() == grpcPort || bare && parsed.Port() != httpPort
	case "grpc":
		overGRPC = true
	case "http/protobuf":
	default:
		return "", false, api.Invalid("OTEL_EXPORTER_OTLP_PROTOCOL", "it is neither grpc nor http/protobuf", "Give one of those, or leave it unset.")
	}
	parsed.Path = strings.TrimSuffix(parsed.Path, "/")
	if !overGRPC {
		parsed.Path = strings.TrimSuffix(parsed.Path, "/v1/traces") + "/v1/traces"
	}
	return parsed.String(), overGRPC, nil
}

type traceIDKey struct{}

// WithTraceID returns a context in which a new trace takes a Kubernetes object's UID as its id. So all attempts to reconcile that object form one trace.
func WithTraceID(ctx context.Context, uid string) context.Context {
	var id trace.TraceID
	if digits, err := hex.DecodeString(strings.ReplaceAll(uid, "-", "")); err != nil || copy(id[:], digits) != len(id) {
		return ctx
	}
	return context.WithValue(ctx, traceIDKey{}, id)
}

// idGenerator makes random ids, except for a trace whose id WithTraceID has set.
type idGenerator struct{}

func (g idGenerator) NewIDs(ctx context.Context) (trace.TraceID, trace.SpanID) {
	id, chosen := ctx.Value(traceIDKey{}).(trace.TraceID)
	if !chosen {
		_, _ = rand.Read(id[:])
	}
	return id, g.NewSpanID(ctx, id)
}

func (idGenerator) NewSpanID(context.Context, trace.TraceID) (id trace.SpanID) {
	_, _ = rand.Read(id[:])
	return id
}
