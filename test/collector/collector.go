// Package collector runs the OpenTelemetry Collector's own OTLP receiver, and keeps the spans that it is sent.
package collector

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/collector/component/componenttest"
	"go.opentelemetry.io/collector/confmap"
	"go.opentelemetry.io/collector/consumer"
	"go.opentelemetry.io/collector/pdata/ptrace"
	"go.opentelemetry.io/collector/receiver/otlpreceiver"
	"go.opentelemetry.io/collector/receiver/receivertest"
)

// Span is one step of a trace.
type Span struct {
	Trace, ID, Parent string
	// Name begins with that of its service, as in forkd:claim.
	Name       string
	Failure    string
	Attributes map[string]any
	// Links are the traces that it links to.
	Links []string
}

// Collector is safe for concurrent use.
type Collector struct {
	mu    sync.Mutex
	spans []Span
}

// Start listens for gRPC and for HTTP until the test ends.
func Start(t *testing.T, grpcAddress, httpAddress string) *Collector {
	t.Helper()
	c, factory := &Collector{}, otlpreceiver.NewFactory()
	config := factory.CreateDefaultConfig()
	require.NoError(t, confmap.NewFromStringMap(map[string]any{"protocols::grpc::endpoint": grpcAddress, "protocols::http::endpoint": httpAddress}).Unmarshal(config))
	keep, err := consumer.NewTraces(c.keep)
	require.NoError(t, err)
	receiver, err := factory.CreateTraces(t.Context(), receivertest.NewNopSettings(factory.Type()), config, keep)
	require.NoError(t, err)
	require.NoError(t, receiver.Start(t.Context(), componenttest.NewNopHost()))
	t.Cleanup(func() { require.NoError(t, receiver.Shutdown(context.Background())) })
	return c
}

func (c *Collector) keep(_ context.Context, traces ptrace.Traces) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, ofService := range traces.ResourceSpans().All() {
		service, _ := ofService.Resource().Attributes().Get("service.name")
		for _, ofScope := range ofService.ScopeSpans().All() {
			for _, s := range ofScope.Spans().All() {
				kept := Span{s.TraceID().String(), s.SpanID().String(), s.ParentSpanID().String(), service.Str() + ":" + s.Name(), s.Status().Message(), s.Attributes().AsRaw(), nil}
				for _, link := range s.Links().All() {
					kept.Links = append(kept.Links, link.TraceID().String())
				}
				c.spans = append(c.spans, kept)
			}
		}
	}
	return nil
}

// Find returns the spans that match.
func (c *Collector) Find(matches func(Span) bool) []Span {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.spans), func(s Span) bool { return !matches(s) })
}

// Having returns the first span of a name with an attribute, or the zero Span.
func (c *Collector) Having(name, key, value string) Span {
	return append(c.Find(func(s Span) bool { return s.Name == name && s.Attributes[key] == value }), Span{})[0]
}

// Paths names each span of a trace after its ancestors, as in "forkd:claim > forkd:restore".
func (c *Collector) Paths(trace string) (paths []string) {
	byID := map[string]Span{}
	for _, s := range c.Find(func(s Span) bool { return s.Trace == trace }) {
		byID[s.ID] = s
	}
	for _, s := range byID {
		path := s.Name
		for parent, found := byID[s.Parent]; found; parent, found = byID[parent.Parent] {
			path = parent.Name + " > " + path
		}
		paths = append(paths, path)
	}
	return paths
}
