//go:build cluster

package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/collector"
	"mitos.run/mitos/test/testbed"
)

func TestTracesAndMetrics(t *testing.T) {
	s := newSpace(t, emulating)
	traces := collector.Start(t, cluster.Address+":4317", cluster.Address+":4318")
	setEnv := func(settings ...string) {
		s.cluster(append([]string{"-n", "mitos", "set", "env", "daemonset/mitos-forkd", "deployment/mitos-controller"}, settings...)...)
	}
	setEnv("MITOS_OTLP_ENDPOINT=http://"+cluster.Address+":4318", "OTEL_BSP_SCHEDULE_DELAY=100")
	defer setEnv("MITOS_OTLP_ENDPOINT-", "OTEL_BSP_SCHEDULE_DELAY-")
	s.awaitInstall()

	// The pool has no spare, so each claim's trace includes a restore and a handshake.
	s.apply(object("SandboxPool", "cold", shellPool+", replicas: 0"), object("SandboxClaim", "applied", "poolRef: {name: cold}"))
	s.awaitReady("sandboxclaim/applied")
	made, err := s.Create(t.Context(), api.CreateRequest{Pool: "cold"})
	require.NoError(t, err)
	_, err = s.Sandbox(made.ID).Fork(t.Context(), api.ForkRequest{})
	require.NoError(t, err)
	uid := strings.ReplaceAll(s.field("sandboxclaim/applied", ".metadata.uid"), "-", "")
	const claim = "mitos-controller:claim > mitos-controller:rpc Claim > forkd:claim > forkd:restore > forkd:guest.handshake"
	s.eventually(func(c *assert.CollectT) {
		assert.Contains(c, traces.Paths(uid), claim)
		assert.Subset(c, traces.Paths(traces.Having("forkd:claim", "mitos.sandbox", made.ID).Trace), []string{claim, "mitos-controller:claim > mitos-controller:objects"})
		assert.Contains(c, traces.Paths(traces.Having("forkd:fork", "mitos.parent", made.ID).Trace),
			"mitos-controller:fork > mitos-controller:rpc ForkHere > forkd:fork > forkd:restore > forkd:guest.handshake")
	})

	all := testbed.Series{}
	for address := range strings.FieldsSeq(s.cluster("-n", "mitos", "get", "pods", "-o", `jsonpath={.items[?(@.metadata.annotations.prometheus\.io/port=="9090")].status.podIP}`)) {
		series, err := testbed.Scrape(address + ":9090")
		require.NoError(t, err)
		for name, value := range series {
			all[name] += value
		}
	}
	for name, value := range map[string]float64{
		`mitos_controller_nodes{state="answering"}`:                      2,
		`mitos_controller_sandboxes{phase="Ready"}`:                      3,
		`mitos_sandboxes{phase="Ready"}`:                                 3,
		`mitos_controller_operations_total{code="ok",operation="claim"}`: 2,
		`mitos_operations_total{code="ok",operation="fork"}`:             1,
	} {
		assert.Equal(t, value, all[name], name)
	}
	assert.NotContains(t, fmt.Sprint(all), s.name, "no label names a tenant")
	served := map[string]bool{}
	for series := range all {
		name, _, _ := strings.Cut(series, "{")
		served[name] = true
	}
	for _, file := range []string{"alerts.yaml", "dashboard.json"} {
		text, err := os.ReadFile(filepath.Join("..", "..", "deploy", "monitoring", file))
		require.NoError(t, err)
		for _, name := range regexp.MustCompile(`\b(mitos|workqueue)_\w+`).FindAllString(string(text), -1) {
			assert.True(t, served[name], "%s names %s, which no pod serves", file, name)
		}
	}

	assert.Contains(t, s.cluster("get", "--raw", api.GatewayPath("")+"/metrics"), "mitos_controller_build_info")
	_, err = s.try("", "get", "--raw", api.GatewayPath(s.name)+"/metrics")
	assert.Error(t, err, "only the operator may read the metrics")
}
