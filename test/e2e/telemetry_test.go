package e2e

import (
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/collector"
	"mitos.run/mitos/test/testbed"
)

func scrape(t *testing.T, address string) testbed.Series {
	t.Helper()
	series, err := testbed.Scrape(address)
	require.NoError(t, err)
	return series
}

func TestClaimsAndForksAreTracedAndCounted(t *testing.T) {
	t.Parallel()
	overGRPC, metrics := freeAddress(t), freeAddress(t)
	traces := collector.Start(t, overGRPC, freeAddress(t))
	n := newNode(t, "--otlp-endpoint", overGRPC, "--metrics-addr", metrics)
	cold := n.create(api.CreateRequest{Image: "shell", Name: "chosen-name", Env: map[string]string{"A": "chosen-value"}})
	children := cold.fork(2)
	_, err := n.CreatePool(t.Context(), api.PoolRequest{Name: "chosen-pool", PoolSpec: api.PoolSpec{Image: "shell"}})
	require.NoError(t, err)
	eventually(t, func(c *assert.CollectT) { assert.EqualValues(c, 1, scrape(t, metrics)["mitos_spares"]) })
	warm := n.create(api.CreateRequest{Pool: "chosen-pool"})
	_, err = n.Create(t.Context(), api.CreateRequest{Pool: "chosen-absent"})
	requireCode(t, api.CodeNotFound, err)
	cold.sh("nslookup chosen.test || true")
	require.NoError(t, syscall.Kill(children[0].pid(), syscall.SIGKILL))

	eventually(t, func(c *assert.CollectT) {
		series := scrape(t, metrics)
		for name, value := range map[string]float64{
			`mitos_operations_total{code="ok",operation="claim"}`:                       2,
			`mitos_operations_total{code="not_found",operation="claim"}`:                1,
			`mitos_operation_duration_seconds_count{operation="fork"}`:                  1,
			`mitos_pool_claims_total{spare="true"}`:                                     1,
			`mitos_fork_children_total`:                                                 2,
			`mitos_fork_pause_seconds_count`:                                            1,
			`mitos_sandboxes{phase="Ready"}`:                                            3,
			`mitos_sandboxes{phase="Lost"}`:                                             1,
			`mitos_sandboxes_lost_total`:                                                1,
			`mitos_http_requests_total{code="ok",route="POST /v1/sandboxes"}`:           2,
			`mitos_http_requests_total{code="ok",route="POST /v1/sandboxes/{id}/fork"}`: 1,
		} {
			assert.Equal(c, value, series[name], name)
		}
		for _, name := range []string{"mitos_memory_unique_bytes", "mitos_memory_shared_bytes", "mitos_disk_free_bytes", "mitos_egress_denials_total"} {
			assert.Positive(c, series[name], name)
		}
		assert.NotRegexp(c, "chosen|sb-", fmt.Sprint(series), "no label contains an id, or a name that a caller chose")
	})

	// Stopping the daemon flushes the spans that it has not sent yet.
	n.restart(syscall.SIGTERM)
	restore := func(root string) []string {
		return []string{root + " > forkd:restore", root + " > forkd:restore > forkd:vmm.start", root + " > forkd:restore > forkd:vmm.load", root + " > forkd:restore > forkd:guest.handshake"}
	}
	claim := []string{"forkd:claim", "forkd:claim > forkd:template", "forkd:claim > forkd:secrets"}
	assert.ElementsMatch(t, slices.Concat(claim, restore("forkd:claim")), traces.Paths(traces.Having("forkd:claim", "mitos.sandbox", cold.ID).Trace))
	assert.ElementsMatch(t, slices.Concat([]string{"forkd:fork", "forkd:fork > forkd:snapshot", "forkd:fork > forkd:snapshot > forkd:pause"}, restore("forkd:fork"), restore("forkd:fork")),
		traces.Paths(traces.Having("forkd:fork", "mitos.parent", cold.ID).Trace))
	handedOver := traces.Having("forkd:claim", "mitos.sandbox", warm.ID)
	assert.ElementsMatch(t, claim, traces.Paths(handedOver.Trace))
	require.Len(t, handedOver.Links, 1)
	assert.Subset(t, traces.Paths(handedOver.Links[0]), restore("forkd:spare"), "a warm claim links to the trace of its spare's restore")
	assert.Len(t, traces.Find(func(s collector.Span) bool { return s.Name == "forkd:claim" && s.Failure == "not_found" }), 1)
	assert.NotContains(t, fmt.Sprint(traces.Find(func(collector.Span) bool { return true })), "chosen-value")
}

func TestHTTPContinuesTheCallersTrace(t *testing.T) {
	t.Parallel()
	overHTTP := freeAddress(t)
	traces := collector.Start(t, freeAddress(t), overHTTP)
	n := newNode(t, "--addr", "127.0.0.1:0", "--otlp-endpoint", "http://"+overHTTP)
	const trace, parent = "0123456789abcdef0123456789abcdef", "0123456789abcdef"
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, n.URL+"/v1/sandboxes", strings.NewReader(`{"image": "shell"}`))
	require.NoError(t, err)
	request.Header.Set("traceparent", "00-"+trace+"-"+parent+"-01")
	reply, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	require.NoError(t, reply.Body.Close())
	n.restart(syscall.SIGTERM)
	assert.Equal(t, parent, traces.Having("forkd:claim", "mitos.sandbox", n.ids()[0]).Parent)
	assert.Contains(t, traces.Paths(trace), "forkd:claim > forkd:restore > forkd:guest.handshake")
}

func TestEngineServesWithoutItsCollector(t *testing.T) {
	t.Parallel()
	n := newNode(t, "--otlp-endpoint", freeAddress(t))
	assert.Equal(t, "ok", n.shell().sh("echo ok"))

	output, err := bed.Daemon(newHome(t), "--otlp-endpoint", "https://me:hunter2@127.0.0.1:1").CombinedOutput()
	require.ErrorAs(t, err, new(*exec.ExitError))
	assert.Contains(t, string(output), "OTEL_EXPORTER_OTLP_HEADERS")
	assert.NotContains(t, string(output), "hunter2")
}
