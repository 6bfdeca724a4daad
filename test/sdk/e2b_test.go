//go:build sdk

package sdk

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/sdkbed"
	"mitos.run/mitos/test/testbed"
)

func TestE2B(t *testing.T) {
	t.Parallel()
	sdks := sdkbed.Bed(t.TempDir())
	require.NoError(t, sdks.InstallE2B(t.Context()))

	join := loopbackOnlyNetwork(t)
	state, tokenFile := newHome(t), filepath.Join(t.TempDir(), "token")
	require.NoError(t, os.WriteFile(tokenFile, []byte(serverToken), 0o600))
	forkd := bed.Daemon(state, "--addr", "127.0.0.1:0", "--token-file", tokenFile)
	sealed := exec.Command(join[0], slices.Concat(join[1:], forkd.Args)...)
	sealed.Env = forkd.Env
	daemon, err := testbed.Start(sealed, state)
	require.NoError(t, err)
	t.Cleanup(func() { daemon.Stop(syscall.SIGTERM) })

	issue := bed.Command(t.Context(), state, "mitos", "--url", daemon.URL, "--token", serverToken, "auth", "keys", "create", "--org", "acme", "--format", "e2b")
	key := strings.Fields(run(t, "", issue.Env, slices.Concat(join, []string{"sh", "-c", `"$@" 2> /dev/null`, "sh"}, issue.Args)...))[0]
	require.Regexp(t, `^e2b_[0-9a-f]{40}$`, key)

	e2b := sdkbed.E2B{Bed: sdks, URL: daemon.URL, APIKey: key, Enter: join}
	t.Run("Python", func(t *testing.T) { e2b.RunPython(t) })
	t.Run("JavaScript", func(t *testing.T) { e2b.RunJavaScript(t) })
}
