//go:build sdk

package sdk

import (
	"os"
	"os/exec"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// loopbackOnlyNetwork makes a network namespace that has loopback and nothing else.
// It returns a command that runs its arguments in that namespace.
func loopbackOnlyNetwork(t *testing.T) (enter []string) {
	t.Helper()
	seal, enter := []string{"--net"}, []string{"nsenter", "--net"}
	if os.Geteuid() != 0 {
		seal, enter = append(seal, "--map-root-user"), append(enter, "--user", "--preserve-credentials")
	}
	holder := exec.Command("unshare", append(seal, "sh", "-c", "ip link set lo up && echo && exec sleep infinity")...)
	ready, err := holder.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, holder.Start())
	t.Cleanup(func() { _ = holder.Process.Kill(); _ = holder.Wait() })
	_, err = ready.Read(make([]byte, 1))
	require.NoError(t, err, "cannot make a network namespace")
	return append(enter, "--target", strconv.Itoa(holder.Process.Pid))
}
