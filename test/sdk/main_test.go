//go:build sdk

// Package sdk tests the SDKs, the MCP server and the examples as their users get them: built, installed outside
// the checkout, and against a real forkd. `make test-sdk` runs it.
package sdk

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/test/sdkbed"
	"mitos.run/mitos/test/testbed"
)

const serverToken = "the-token-of-this-test"

var bed *testbed.Bed

func TestMain(m *testing.M) {
	testbed.Main(m, &bed, "shell", "python")
}

func newHome(t *testing.T) home.Dir {
	t.Helper()
	state, err := bed.NewHome(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, bed.RemoveHome(context.Background(), state)) })
	return state
}

// serve starts a forkd on loopback. The target uses an org's key, because an org may do less than the operator.
// The target's MITOS_HOME is a second state folder, whose local daemon is not running yet.
func serve(t *testing.T) sdkbed.Target {
	t.Helper()
	state, tokenFile := newHome(t), filepath.Join(t.TempDir(), "token")
	require.NoError(t, os.WriteFile(tokenFile, []byte(serverToken), 0o600))
	daemon, err := testbed.Start(bed.Daemon(state, "--addr", "127.0.0.1:0", "--token-file", tokenFile, "--default-spares", "1",
		"--store", t.TempDir()), state)
	require.NoError(t, err)
	t.Cleanup(func() { daemon.Stop(syscall.SIGTERM) })

	key, err := bed.Command(t.Context(), state, "mitos", "--url", daemon.URL, "--token", serverToken,
		"auth", "keys", "create", "--org", "acme", "--scope", "sandboxes,templates,keys,private-network").Output()
	require.NoError(t, err)
	env := bed.Command(t.Context(), newHome(t), "mitos").Env
	return sdkbed.Target{URL: daemon.URL, APIKey: strings.TrimSpace(string(key)), Bin: bed.Bin, Env: env}
}

// checkout returns the absolute path of a file of the repository.
func checkout(t *testing.T, name string) string {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("..", "..", name))
	require.NoError(t, err)
	return path
}

// run runs a program that must succeed, and returns what it printed. A nil env means the test's own environment.
func run(t *testing.T, dir string, env []string, argv ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	cmd.Dir, cmd.Env = dir, env
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s\n%s", cmd, output)
	return string(output)
}
