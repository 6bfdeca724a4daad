//go:build console

// Package console tests the web console in Chromium, against a real forkd. `make test-console` runs it.
package console

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/test/testbed"
)

const serverToken = "the-token-of-this-test"

var bed *testbed.Bed

func TestMain(m *testing.M) { testbed.Main(m, &bed, "shell") }

func TestUnits(t *testing.T) {
	need(t, "node")
	files, err := filepath.Glob("unit/*.test.js")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	run(t, nil, "node", append([]string{"--test", "--test-reporter=spec"}, files...)...)
}

func TestInChromium(t *testing.T) {
	need(t, "node", "npm", "chromium")
	run(t, nil, "npm", "ci", "--prefer-offline", "--no-audit", "--no-fund")
	suite := func(t *testing.T, state home.Dir, file string, env ...string) {
		env = slices.Concat(bed.Command(t.Context(), state, "mitos").Env, env, []string{"PATH=" + bed.Bin + ":" + os.Getenv("PATH")})
		run(t, env, "node", "--test", "--test-reporter=spec", file)
	}
	t.Run("by the link, to the local daemon", func(t *testing.T) {
		t.Parallel()
		suite(t, newHome(t), "browser/link.test.js", "MITOS_URL=local")
	})
	t.Run("with a token", func(t *testing.T) {
		t.Parallel()
		state, tokenFile := newHome(t), filepath.Join(t.TempDir(), "token")
		require.NoError(t, os.WriteFile(tokenFile, []byte(serverToken), 0o600))
		daemon, err := testbed.Start(bed.Daemon(state, "--addr", "127.0.0.1:0", "--token-file", tokenFile), state)
		require.NoError(t, err)
		t.Cleanup(func() { daemon.Stop(syscall.SIGTERM) })
		suite(t, state, "browser/token.test.js", "MITOS_URL="+daemon.URL, "MITOS_API_KEY="+serverToken)
		assert.NotContains(t, daemon.Log(), serverToken)
	})
}

func newHome(t *testing.T) home.Dir {
	t.Helper()
	state, err := bed.NewHome(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, bed.RemoveHome(context.Background(), state)) })
	return state
}

func need(t *testing.T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			testbed.Skip(t, "%s is not on PATH", program)
		}
	}
}

// run runs a program that must succeed. If env is nil, the program gets the test's environment.
func run(t *testing.T, env []string, program string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env = env
	output, err := cmd.CombinedOutput()
	t.Logf("%s\n%s", cmd, output)
	require.NoError(t, err)
}
