package version

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEveryPackageHasTheRelease(t *testing.T) {
	for path, line := range map[string]string{
		"sdk/python/pyproject.toml":   `version = "` + Release + `"`,
		"sdk/typescript/package.json": `  "version": "` + Release + `",`,
		"deploy/chart/Chart.yaml":     "version: " + Release,
	} {
		text, err := os.ReadFile("../../../" + path)
		require.NoError(t, err)
		assert.Contains(t, string(text), "\n"+line+"\n", path)
	}
}
