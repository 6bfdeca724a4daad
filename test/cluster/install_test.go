//go:build cluster

package cluster

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// inCheckout runs a program at the top of the repository.
func inCheckout(t *testing.T, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Stderr = filepath.Join("..", ".."), &stderr
	output, err := cmd.Output()
	require.NoError(t, err, stderr.String())
	return string(output)
}

// The other tests install deploy/mitos.yaml. That file is the chart's output, so their results hold for the chart too.
func TestTheManifestsAreTheCharts(t *testing.T) {
	applied, err := os.ReadFile(filepath.Join("..", "..", "deploy", "mitos.yaml"))
	require.NoError(t, err)
	content := func(manifest string) (lines []string) {
		for line := range strings.Lines(manifest) {
			if line != "\n" && !strings.HasPrefix(line, "#") {
				lines = append(lines, line)
			}
		}
		return lines
	}
	assert.Equal(t, content(inCheckout(t, "helm", "template", "mitos", "deploy/chart", "--namespace", "default")), content(string(applied)), "run `make generate`")
}

func TestDevUpAndDown(t *testing.T) {
	mitos := filepath.Join(cluster.Bed.Bin, "mitos")
	inCheckout(t, mitos, "dev", "up", "--skip-cluster-create")
	assert.Equal(t, "42\n", inCheckout(t, mitos, "run", "python", "-c", "print(6 * 7)", "--pool", "dev-default"))
	inCheckout(t, mitos, "sandbox", "create", "--pool", "dev-default")

	installed = false
	inCheckout(t, mitos, "dev", "down", "--skip-cluster-create")
	s := &space{t: t}
	s.eventually(func(c *assert.CollectT) {
		assert.Empty(c, s.cluster("get", "pods,crds", "-A", "-o", "name"))
		assert.NotContains(c, s.cluster("get", "namespaces", "-o", "name"), "mitos")
	})
	for _, node := range cluster.Nodes {
		assert.Empty(t, records(node))
	}
}
