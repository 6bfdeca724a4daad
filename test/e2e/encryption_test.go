package e2e

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/test/testbed"
)

func newKeyFile(t *testing.T, dir string) string {
	t.Helper()
	path := filepath.Join(dir, "kms.key")
	require.NoError(t, os.WriteFile(path, []byte(rand.Text()+rand.Text()+"\n"), 0o600))
	return path
}

// startupError starts a daemon that must refuse to start, and returns what the daemon printed.
func startupError(t *testing.T, state home.Dir, flags ...string) string {
	t.Helper()
	daemon, err := testbed.Start(bed.Daemon(state, flags...), state)
	if err == nil {
		daemon.Stop(syscall.SIGTERM)
	}
	require.Error(t, err)
	require.NoError(t, os.Remove(state.Log()))
	return err.Error()
}

// This test covers only refusals. The tests of working encryption need dm-crypt, and are in luks_test.go.
func TestCLIDaemonRefusesAnIncompleteEncryptionSetup(t *testing.T) {
	t.Parallel()
	state, key := newHome(t), newKeyFile(t, t.TempDir())
	for want, flags := range map[string][]string{
		"openssl rand":             {"--enable-encryption"},
		"Give --enable-encryption": {"--kms", key},
		"no such file":             {"--enable-encryption", "--kms", key + ".missing"},
		"it names no key":          {"--enable-encryption", "--kms", "awskms:"},
		"lies in the state folder": {"--enable-encryption", "--kms", newKeyFile(t, string(state))},
		"in plain text":            {"--enable-encryption", "--kms", key},
	} {
		require.Contains(t, startupError(t, state, flags...), want)
	}
	require.NotEmpty(t, names(state.Templates()), "a refusal removes nothing")
}
