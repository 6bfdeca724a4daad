package server

import (
	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/span"
)

// observe makes an exchange part of its caller's trace. finish counts the request in the metrics, and must be called even after a panic.
func (s *server) observe(x *exchange) (finish func()) {
	if parent := x.Header.Get(span.Header); parent != "" {
		x.Request = x.WithContext(span.Within(x.Context(), parent))
	}
	ctx := x.Context()
	return func() { s.Telemetry.Request(ctx, x.Pattern, x.entry.Error) }
}

func (s *server) metrics(x *exchange) error {
	if x.key != nil {
		return api.NewError(api.CodeForbidden, "the request was refused", "the metrics cover every org, so only the operator may read them",
			"Use the operator's token or --metrics-addr. An org's own figures are at /v1/metering.")
	}
	s.Telemetry.Metrics.ServeHTTP(x.w, x.Request)
	return nil
}
