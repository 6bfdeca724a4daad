//go:build sdk

package sdk

import (
	"image/png"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/sdkbed"
)

func TestPython(t *testing.T) {
	sdks := sdkbed.Bed(t.TempDir())
	require.NoError(t, sdks.InstallPython(t.Context()))
	sdks.RunPython(t, serve(t))
}

func TestPythonExamples(t *testing.T) {
	python, err := sdkbed.Bed(t.TempDir()).InstallPlainPython(t.Context())
	require.NoError(t, err)
	env, dir := serve(t).Environ(), t.TempDir()
	example := func(t *testing.T, name string) string {
		t.Helper()
		return run(t, dir, env, python, checkout(t, "examples/"+name))
	}

	t.Run("best of N", func(t *testing.T) {
		output := example(t, "best_of_n.py")
		assert.Contains(t, output, "sort first: AssertionError: an even count\n")
		assert.Contains(t, output, "average the middle: AssertionError: unsorted input\n")
		assert.Contains(t, output, "do both: passed\n")
		assert.Contains(t, output, "ordered[~middle]")
	})
	t.Run("data analysis", func(t *testing.T) {
		assert.Contains(t, example(t, "data_analysis.py"), "Best region: 'south'\n")
		plot, err := os.Open(filepath.Join(dir, "revenue.png"))
		require.NoError(t, err)
		defer plot.Close()
		_, err = png.Decode(plot)
		assert.NoError(t, err)
	})
	t.Run("rollback", func(t *testing.T) {
		output := example(t, "rollback.py")
		assert.Regexp(t, `After the accident: \[\] .*python: not found`, output)
		assert.Contains(t, output, "After the rollback: three years of work, in 12 chapters\n")
	})
}
