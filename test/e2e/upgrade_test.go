package e2e

import (
	"cmp"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
)

// earlierVariable names a folder with the programs of an earlier release.
// If it is not set, the test upgrades from the current programs to a copy of them with some bytes appended.
const earlierVariable = "MITOS_TEST_EARLIER"

// dropSnapshotsForEarlierRelease makes a real earlier release take its own snapshots, because its guests may have different devices.
func dropSnapshotsForEarlierRelease(t *testing.T, state home.Dir) {
	if os.Getenv(earlierVariable) != "" {
		require.NoError(t, errors.Join(os.RemoveAll(state.Templates()), os.RemoveAll(state.Cache())))
	}
}

func TestAnUpgradeKeepsSandboxes(t *testing.T) {
	t.Parallel()
	state, installed := newHome(t), t.TempDir()
	install := func(from, mark string) {
		for _, name := range []string{"forkd", "mitos-agent"} {
			// Make a new file, as a package manager does, so that the running daemon keeps its old binary. A shell writes the file:
			// if this process did, another test's child could inherit the open descriptor, and the file could not be executed.
			const replace = `cp "$0" "$1.new" && printf %s "$2" >> "$1.new" && mv "$1.new" "$1"`
			require.NoError(t, exec.Command("sh", "-c", replace, filepath.Join(from, name), filepath.Join(installed, name), mark).Run())
		}
	}
	install(cmp.Or(os.Getenv(earlierVariable), bed.Bin), "")
	dropSnapshotsForEarlierRelease(t, state)
	n := startNode(t, state, "", func() *exec.Cmd {
		cmd := bed.Daemon(state)
		cmd.Path = filepath.Join(installed, "forkd")
		return cmd
	})
	running := n.createBound()
	process := running.start("echo before; read word; echo $word", true)
	running.sh("echo committed > file; echo remembered > /dev/shm/note")
	running.in("shell").run("answer=21")
	// A large change to memory is stored in different files from a small change.
	const sumOfLarge = "md5sum /dev/shm/large"
	large := running.sh("head -c 1048576 /dev/urandom > /tmp/seed; cat $(yes /tmp/seed | head -n 20) > /dev/shm/large; " + sumOfLarge)
	holder := n.create(api.CreateRequest{Image: "shell", Secrets: map[string]api.Secret{"HELD": {Value: "a held secret"}}})
	holder.sh("echo $HELD > /dev/shm/note")
	holder.pause()
	revision, checkpoint := running.commit().Revision.ID, running.checkpoint()
	paused := running.fork(1)[0]
	paused.pause()
	vmm := running.pid()

	install(bed.Bin, "another release")
	assert.Equal(t, "ok", running.fork(1)[0].sh("echo ok"), "the old daemon still starts VMs")
	n.Stop(syscall.SIGTERM)
	require.Zero(t, n.ExitCode())
	n.start(state)

	require.Equal(t, vmm, running.pid())
	paused.resume()
	for _, b := range []*testSandbox{running.fork(1)[0], paused, n.create(api.CreateRequest{Snapshot: checkpoint}), running} {
		output, _ := b.finish(process, "after\n")
		assert.Equal(t, "before\nafter\nremembered", output+b.sh("cat /dev/shm/note"))
		assert.Equal(t, large, b.fork(1)[0].sh(sumOfLarge))
	}
	for range 2 {
		holder.resume()
		assert.Equal(t, "same", holder.sh(`[ "$HELD" = "$(cat /dev/shm/note)" ] && echo same`))
		holder.pause()
	}
	assert.Equal(t, "committed", n.exported(revision, false)["file"])
	const agent = "md5sum /proc/1/exe"
	assert.NotEqual(t, running.sh(agent), n.shell().sh(agent), "a new sandbox has the new agent")
	assert.Equal(t, "42\n", running.in("shell").run("echo $((answer * 2))").Stdout, "an old cell driver still answers")

	paused.pause()
	_, err := paused.api().Resume(t.Context(), api.ResumeRequest{DiscardMemory: true})
	require.NoError(t, err)
	assert.Equal(t, "committed", paused.sh("ip link add switch type bridge && cat file"), "a boot from old disks gives the guest its modules")
}
