package e2e

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// awaitSuspended waits until the sandbox is suspended because the host's disk is full.
func (b *testSandbox) awaitSuspended() {
	b.node.t.Helper()
	eventually(b.node.t, func(c *assert.CollectT) {
		described, err := b.api().Get(context.Background())
		require.NoError(c, err)
		assert.Contains(c, described.Reason, "is suspended")
	})
}

// awaitRunning waits until a suspended sandbox answers requests again.
func (b *testSandbox) awaitRunning() {
	b.node.t.Helper()
	eventually(b.node.t, func(c *assert.CollectT) {
		_, err := b.api().Stat(context.Background(), "/")
		assert.NoError(c, err)
	})
}

func TestAGuestWaitsOutAFullHostDisk(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("SKIPPED: mounting a disk takes root")
	}
	disk, err := bed.NewDisk(t.Context(), "1G")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, errors.Join(bed.RemoveHome(context.Background(), disk.Home), disk.Close())) })
	n := startNode(t, disk.Home, "", func() *exec.Cmd { return bed.Daemon(disk.Home) })
	b := n.shell()
	b.sh("head -c 200000 /dev/urandom > seed")
	writer := b.start("until [ -e /dev/shm/stop ]; do i=$((i+1)); cp seed $i.copy && sync && sleep 0.1 || exit 1; done", false)

	require.NoError(t, disk.Fill())
	b.awaitSuspended()
	_, err = b.api().Exec(t.Context(), api.ExecRequest{Command: "true"})
	assert.Contains(t, requireCode(t, api.CodeDiskFull, err).Remediation, "resumes by itself")
	_, err = n.Create(t.Context(), api.CreateRequest{Image: "shell"})
	requireCode(t, api.CodeDiskFull, err)
	n.restart(syscall.SIGKILL)
	b.awaitSuspended()
	time.Sleep(3 * time.Second) // the guest's clock must catch up on this time

	require.NoError(t, disk.Free())
	b.awaitRunning()
	eventually(t, func(c *assert.CollectT) {
		before := time.Now().Unix()
		now, _ := strconv.ParseInt(b.sh("date +%s"), 10, 64)
		assert.GreaterOrEqual(c, now, before-1)
	})
	b.sh("touch /dev/shm/stop")
	output, exit := b.finish(writer, "")
	require.Zero(t, exit.ExitCode, output)
	assert.Equal(t, "1", b.fork(1)[0].sh("echo 3 > /proc/sys/vm/drop_caches; md5sum seed *.copy | cut -c1-32 | uniq | wc -l"))
}
