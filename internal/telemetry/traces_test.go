package telemetry

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEndpoints(t *testing.T) {
	for _, c := range []struct {
		endpoint, protocol, address string
		overGRPC                    bool
	}{
		{"collector:4317", "", "http://collector:4317", true},
		{"collector:4318\n", "", "http://collector:4318/v1/traces", false},
		{"[::1]:5000", "", "http://[::1]:5000", true},
		{"http://collector:4317/", "", "http://collector:4317", true},
		{"https://collector.test/otlp/", "", "https://collector.test/otlp/v1/traces", false},
		{"http://collector:4318/v1/traces", "", "http://collector:4318/v1/traces", false},
		{"https://collector.test", "grpc", "https://collector.test", true},
		{"collector:4317", "http/protobuf", "http://collector:4317/v1/traces", false},
	} {
		address, overGRPC, err := parseEndpoint(c.endpoint, c.protocol)
		require.NoError(t, err, c.endpoint)
		assert.Equal(t, c.address, address)
		assert.Equal(t, c.overGRPC, overGRPC, c.endpoint)
	}
	for _, bad := range []string{"collector", "ftp://collector:21", "http://", "https://me:hunter2@collector.test", "http://c/?key=hunter2", "hunter2:x"} {
		_, _, err := parseEndpoint(bad, "")
		require.ErrorContains(t, err, "--otlp-endpoint", bad)
		assert.NotContains(t, err.Error(), "hunter2")
	}
	_, _, err := parseEndpoint("collector:4317", "http/json")
	require.ErrorContains(t, err, "OTEL_EXPORTER_OTLP_PROTOCOL")
}
