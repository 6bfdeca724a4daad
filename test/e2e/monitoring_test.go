package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

const monitoring = "../../deploy/monitoring/"

func prometheus(t *testing.T, program string, args ...string) *exec.Cmd {
	t.Helper()
	folder, err := bed.Prometheus(t.Context())
	require.NoError(t, err)
	return exec.CommandContext(t.Context(), filepath.Join(folder, program), args...)
}

func TestEngineAlertsFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	output, err := prometheus(t, "promtool", "test", "rules", "testdata/alerts_test.yaml").CombinedOutput()
	require.NoError(t, err, "%s", output)
}

// Panels that show the controller's metrics may be empty here. The tests in test/cluster check that the controller exports those metrics.
func TestEngineDashboardShowsWhatPrometheusScrapes(t *testing.T) {
	t.Parallel()
	const token = "the-operators-token-for-metrics"
	dir, state := t.TempDir(), newHome(t)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "token"), []byte(token), 0o600))
	n := startNode(t, state, token, func() *exec.Cmd {
		return bed.Daemon(state, "--addr", "127.0.0.1:0", "--token-file", filepath.Join(dir, "token"), "--max-sandboxes", "2")
	})
	get := func(address, token string) (int, []byte) {
		request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil)
		request.Header.Set("Authorization", "Bearer "+token)
		reply, err := http.DefaultClient.Do(request)
		if err != nil {
			return 0, nil
		}
		defer reply.Body.Close()
		body, _ := io.ReadAll(reply.Body)
		return reply.StatusCode, body
	}
	key, err := n.CreateKey(t.Context(), api.KeyRequest{Org: "acme"})
	require.NoError(t, err)
	for bearer, expected := range map[string]int{"": http.StatusUnauthorized, key.Token: http.StatusForbidden, token: http.StatusOK} {
		status, _ := get(n.URL+"/metrics", bearer)
		require.Equal(t, expected, status)
	}

	web, config := freeAddress(t), filepath.Join(dir, "prometheus.yml")
	require.NoError(t, os.WriteFile(config, fmt.Appendf(nil,
		"scrape_configs: [{job_name: mitos, scrape_interval: 1s, authorization: {credentials_file: token}, static_configs: [{targets: [%q]}]}]", strings.TrimPrefix(n.URL, "http://")), 0o600))
	server := prometheus(t, "prometheus", "--config.file", config, "--storage.tsdb.path", dir, "--web.listen-address", web)
	require.NoError(t, server.Start())
	defer func() { _ = server.Process.Kill(); _ = server.Wait() }()
	awaitData := func(query string, optional bool) {
		eventually(t, func(c *assert.CollectT) {
			status, body := get("http://"+web+"/api/v1/query?query="+url.QueryEscape(query), "")
			require.Equal(c, http.StatusOK, status, "%s: %s", query, body)
			var reply struct{ Data struct{ Result []any } }
			require.NoError(c, json.Unmarshal(body, &reply))
			assert.True(c, optional || len(reply.Data.Result) > 0 && !strings.Contains(string(body), "NaN"), "%s: %s", query, body)
		})
	}
	awaitData("mitos_build_info", false)
	_, err = n.CreatePool(t.Context(), api.PoolRequest{Name: "watched", PoolSpec: api.PoolSpec{Image: "shell"}})
	require.NoError(t, err)
	parent := n.create(api.CreateRequest{Pool: "watched"})
	parent.fork(1)
	_, err = n.Sandbox(parent.ID).Fork(t.Context(), api.ForkRequest{Replicas: new(2)})
	requireCode(t, api.CodeNoCapacity, err)

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	readJSON(t, monitoring+"dashboard.json", &dashboard)
	require.NotEmpty(t, dashboard.Panels)
	variables := strings.NewReplacer("$node", ".*", "$__rate_interval", "10m", "$__range", "10m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			awaitData(variables.Replace(target.Expr), strings.Contains(target.Expr, "mitos_controller_"))
		}
	}
}
