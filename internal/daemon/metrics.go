package daemon

import "net/http"

// serveMetrics serves /metrics on --metrics-addr. That listener asks for no token, so it has no other route.
func (c Config) serveMetrics(l *listeners, metrics http.Handler) error {
	if c.MetricsAddr == "" {
		return nil
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics)
	_, err := l.open("metrics", "--metrics-addr", c.MetricsAddr, l.web(mux, nil))
	return err
}
