package manager

import (
	"io"
	"log/slog"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
	"sigs.k8s.io/controller-runtime/pkg/manager"
)

// serverCollector is a test double of a manager, which only keeps the servers that are added to it.
type serverCollector struct {
	manager.Manager
	servers []*manager.Server
}

func (c *serverCollector) Add(runnable manager.Runnable) error {
	c.servers = append(c.servers, runnable.(*manager.Server))
	return nil
}

func TestEveryReplicaServesProbesAndMetrics(t *testing.T) {
	m := &serverCollector{}
	require.NoError(t, Config{HealthAddr: "127.0.0.1:0", MetricsAddr: "127.0.0.1:0"}.addMonitoring(t.Context(), m, slog.New(slog.DiscardHandler)))
	require.Len(t, m.servers, 2)
	for i, paths := range [][]string{{"/healthz", "/readyz", "/healthz/ping"}, {"/metrics"}} {
		server := m.servers[i]
		require.False(t, server.NeedLeaderElection())
		go func() { _ = server.Start(t.Context()) }()
		for _, path := range paths {
			reply, err := http.Get("http://" + server.Listener.Addr().String() + path)
			require.NoError(t, err)
			body, err := io.ReadAll(reply.Body)
			reply.Body.Close()
			require.NoError(t, err)
			require.Equal(t, http.StatusOK, reply.StatusCode, "%s: %s", path, body)
		}
	}
}
