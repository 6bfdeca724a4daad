// Command otlpcollector runs the OpenTelemetry Collector's own OTLP receiver, and appends each span to a file as a line of JSON.
// A span is in the file before its sender gets a reply. The program prints "ready" once it listens, and runs until its input ends.
//
// Usage: otlpcollector GRPC_ADDRESS HTTP_ADDRESS FILE
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"go.opentelemetry.io/collector/component/componenttest"
	"go.opentelemetry.io/collector/confmap"
	"go.opentelemetry.io/collector/consumer"
	"go.opentelemetry.io/collector/pdata/ptrace"
	"go.opentelemetry.io/collector/receiver/otlpreceiver"
	"go.opentelemetry.io/collector/receiver/receivertest"
)

// span is one line of the file. test/collector reads it as a Span.
type span struct {
	Trace, ID, Parent, Name, Failure string
	Attributes                       map[string]any
	Links                            []string
}

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: otlpcollector GRPC_ADDRESS HTTP_ADDRESS FILE")
	}
	if err := run(context.Background(), os.Args[1], os.Args[2], os.Args[3]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, grpcAddress, httpAddress, path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	factory := otlpreceiver.NewFactory()
	config := factory.CreateDefaultConfig()
	settings := confmap.NewFromStringMap(map[string]any{"protocols::grpc::endpoint": grpcAddress, "protocols::http::endpoint": httpAddress})
	if err := settings.Unmarshal(config); err != nil {
		return err
	}
	sink, err := consumer.NewTraces(func(_ context.Context, traces ptrace.Traces) error { return writeSpans(file, traces) })
	if err != nil {
		return err
	}
	receiver, err := factory.CreateTraces(ctx, receivertest.NewNopSettings(factory.Type()), config, sink)
	if err != nil {
		return err
	}
	if err := receiver.Start(ctx, componenttest.NewNopHost()); err != nil {
		return err
	}
	fmt.Println("ready")
	_, err = io.Copy(io.Discard, os.Stdin)
	return errors.Join(err, receiver.Shutdown(ctx))
}

// writeSpans writes each span with a single write, so that concurrent requests do not mix their lines.
func writeSpans(file io.Writer, traces ptrace.Traces) error {
	for _, ofService := range traces.ResourceSpans().All() {
		service, _ := ofService.Resource().Attributes().Get("service.name")
		for _, ofScope := range ofService.ScopeSpans().All() {
			for _, s := range ofScope.Spans().All() {
				line := span{
					Trace: s.TraceID().String(), ID: s.SpanID().String(), Parent: s.ParentSpanID().String(),
					Name: service.Str() + ":" + s.Name(), Failure: s.Status().Message(), Attributes: s.Attributes().AsRaw(),
				}
				for _, link := range s.Links().All() {
					line.Links = append(line.Links, link.TraceID().String())
				}
				if err := json.NewEncoder(file).Encode(line); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
