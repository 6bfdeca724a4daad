package daemon

import "net/http"

// serveMetrics takes no token, so it answers nothing else.
func (c Config) serveMetrics(l *listeners, metrics http.Handler) error {
	if c.MetricsAddr == "" {
		return nil
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics)
	_, err := l.open("metrics", "--metrics-addr", c.MetricsAddr, l.web(mux, nil))
	return err
}
