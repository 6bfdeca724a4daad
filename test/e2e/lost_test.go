package e2e

// These tests take a sandbox's VM away, or hide it from the daemon, and check that the sandbox's files outlive that.

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/testbed"
)

// currentDir returns the folder of the VM that a sandbox has now. After a resume or a rollback, that folder is not named after the sandbox.
func (b *testSandbox) currentDir() string {
	b.node.t.Helper()
	for _, name := range names(b.node.Home.VMs()) {
		var record struct{ ID string }
		dir := filepath.Join(b.node.Home.VMs(), name)
		readJSON(b.node.t, filepath.Join(dir, "sandbox.json"), &record)
		if record.ID == b.ID {
			return dir
		}
	}
	require.FailNow(b.node.t, "the sandbox has no VM")
	return ""
}

func (b *testSandbox) killVMM() {
	b.node.t.Helper()
	var process struct{ PID int }
	readJSON(b.node.t, filepath.Join(b.currentDir(), "process.json"), &process)
	require.NoError(b.node.t, syscall.Kill(process.PID, syscall.SIGKILL))
}

func (b *testSandbox) awaitLost() {
	b.node.t.Helper()
	eventually(b.node.t, func(c *assert.CollectT) { assert.Equal(c, api.PhaseLost, b.phase()) })
}

func (b *testSandbox) bootFromDisks() {
	b.node.t.Helper()
	booted, err := b.api().Resume(b.node.t.Context(), api.ResumeRequest{DiscardMemory: true})
	require.NoError(b.node.t, err)
	require.Equal(b.node.t, api.PhaseReady, booted.Phase)
}

// rebootHost kills the daemon and every VMM, and starts a daemon again.
func (n *node) rebootHost() {
	n.t.Helper()
	n.Stop(syscall.SIGKILL)
	for _, pid := range n.vmms() {
		require.NoError(n.t, syscall.Kill(pid, syscall.SIGKILL))
	}
	eventually(n.t, func(c *assert.CollectT) { assert.Empty(c, n.vmms()) })
	n.start(n.Home)
}

func TestFilesOutliveTheirVM(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.createBound()
	inGuest := func(line string) func() {
		return func() {
			_, err := b.api().Exec(t.Context(), api.ExecRequest{Command: line})
			requireCode(t, api.CodeSandboxLost, err)
		}
	}
	for i, loseVM := range []func(){b.killVMM, inGuest("reboot -f; sleep 600"), inGuest("echo c > /proc/sysrq-trigger"), n.rebootHost} {
		b.sh(fmt.Sprintf("echo %d > file; echo %[1]d > /etc/outside; sync", i))
		loseVM()
		b.awaitLost()
		_, err := b.api().Resume(t.Context(), api.ResumeRequest{})
		require.Contains(t, requireCode(t, api.CodeSandboxLost, err).Remediation, "--discard-memory")
		b.bootFromDisks()
		require.Equal(t, fmt.Sprintf("%d\n%[1]d\n%s", i, b.ID), b.sh("cat file /etc/outside; hostname"))
	}

	b.sh("echo last > file; sync")
	b.killVMM()
	b.awaitLost()
	b.terminate()
	require.Equal(t, map[string]string{"file": "last"}, n.exported(api.Head, false))
	n.requireClean()
}

func TestAfterAHostsRebootSandboxesAreLostWithTheirDisksAndCheckpoints(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	parent := n.shell()
	parent.sh("echo checkpointed > file; sleep 600 > /dev/null 2>&1 &")
	checkpoint, err := parent.api().Checkpoint(t.Context(), api.CheckpointRequest{Ephemeral: true})
	require.NoError(t, err)
	child := parent.fork(1)[0]
	child.sh("echo child > file; sync")

	n.rebootHost()
	require.Equal(t, []api.Phase{api.PhaseLost, api.PhaseLost}, []api.Phase{parent.phase(), child.phase()})
	require.NoError(t, parent.rollback(checkpoint.ID))
	require.Equal(t, "checkpointed\nruns", parent.sh("cat file; pidof sleep > /dev/null && echo runs"))
	child.bootFromDisks()
	require.Equal(t, "child", child.fork(1)[0].sh("cat file"))
}

func TestAnUnfinishedUploadIsInNoRevision(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.createBound()
	content, upload := io.Pipe()
	defer upload.Close()
	go func() { _ = b.api().WriteFile(t.Context(), "unfinished", content, 0) }()
	_, err := upload.Write(make([]byte, 64<<10))
	require.NoError(t, err)
	b.sh("until [ -e .mitos-* ]; do sleep 0.1; done; echo mine > .mitos-notes")
	b.commit()
	require.Equal(t, map[string]string{".mitos-notes": "mine"}, n.exported(api.Head, false))

	b.sh("echo later > file; sync")
	b.killVMM()
	b.awaitLost()
	b.terminate()
	require.Equal(t, map[string]string{".mitos-notes": "mine", "file": "later"}, n.exported(api.Head, false))
}

func TestALostSandboxsLastCommitUndoesNoRevision(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	// Neither guest is asked to sync, and each is killed long before its kernel would write back by itself.
	author := n.createBound()
	author.sh("echo committed > file")
	author.commit()
	author.killVMM()
	reader := n.createBound()
	reader.killVMM()
	for _, b := range []*testSandbox{reader, author} {
		b.awaitLost()
		b.terminate()
	}
	require.Len(t, n.history(), 1)
	require.Equal(t, map[string]string{"file": "committed"}, n.exported(api.Head, false))
}

func TestEngineALostSandboxIsCommittedAndRemovedAtTheTimeOrSpaceLimit(t *testing.T) {
	t.Parallel()
	for reason, flags := range map[string][]string{
		"lost for too long":   {"--keep-lost", "1s"},
		"took too much space": {"--keep-lost", "1m", "--keep-lost-space", "1Mi"},
	} {
		n := newNode(t, flags...)
		b := n.createBound()
		b.sh("echo kept > file; head -c 2000000 /dev/urandom > /etc/large; sync")
		b.killVMM()
		eventually(t, func(c *assert.CollectT) { assert.Empty(c, n.ids()) })
		require.Equal(t, map[string]string{"file": "kept"}, n.exported(api.Head, false))
		n.requireClean()
		require.Contains(t, n.Log(), reason)
	}
}

// problems returns what `mitos check` reports.
func (n *node) problems() []api.Problem {
	n.t.Helper()
	result, err := n.Check(n.t.Context())
	require.NoError(n.t, err)
	return result.Problems
}

func TestADamagedRecordCostsNeitherTheVMNorItsDisk(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	b.sh("echo kept > file; sync; echo kept > /dev/shm/memory")
	records, err := filepath.Glob(filepath.Join(b.dir(), "*.json"))
	require.NoError(t, err)
	require.GreaterOrEqual(t, len(records), 3)
	cutInHalf := func(record string) (mend func()) {
		n.Stop(syscall.SIGTERM)
		whole, err := os.ReadFile(record)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(record, whole[:len(whole)/2], 0o600))
		n.start(n.Home)
		return func() { require.NoError(t, os.WriteFile(record, whole, 0o600)) }
	}
	var driversRecord string
	for _, record := range records {
		mend := cutInHalf(record)
		require.Len(t, n.vmms(), 1, record)
		if name := filepath.Base(record); name == "qemu.json" || name == "firecracker.json" || name == "sandbox.json" {
			require.Len(t, n.problems(), 1)
			require.Contains(t, n.problems()[0].Cause, name)
			require.Contains(t, n.Log(), name)
			if name != "sandbox.json" {
				driversRecord = record
			}
		}
		mend()
		eventually(t, func(c *assert.CollectT) { assert.Empty(c, n.problems()) })
		require.Equal(t, "kept\nkept", b.sh("cat file /dev/shm/memory"), record)
	}

	// Where the record cannot be mended, the files still open.
	cutInHalf(driversRecord)
	_, err = b.api().Exec(t.Context(), api.ExecRequest{Command: "true"})
	requireCode(t, api.CodeUnreachable, err)
	b.bootFromDisks()
	require.Equal(t, "kept", b.sh("cat file"))
	require.Len(t, n.vmms(), 1)
}

func TestEngineADaemonWithFewDescriptorsDestroysNoVM(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	parent := n.shell()
	parent.sh("echo kept > /dev/shm/memory")
	all := append(parent.fork(9), parent)
	n.Stop(syscall.SIGTERM)
	for limit := 16; limit <= 100; limit += 7 {
		plain := n.command()
		limited := exec.Command("sh", append([]string{"-c", fmt.Sprintf(`ulimit -n %d && exec "$@"`, limit), "sh"}, plain.Args...)...)
		limited.Env = plain.Env
		// A daemon that is this short of descriptors may also fail to start.
		if daemon, err := testbed.Start(limited, n.Home); err == nil {
			daemon.Stop(syscall.SIGTERM)
		}
		require.Len(t, n.vmms(), len(all), "with %d descriptors", limit)
	}
	n.start(n.Home)
	for _, b := range all {
		require.Equal(t, "kept", b.sh("cat /dev/shm/memory"))
	}
}

func TestEngineAVMWhoseVMMThisDaemonLacksIsLeftRunning(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	b.sh("echo kept > /dev/shm/memory")
	swapVMM := func(name any) (was any) {
		n.Stop(syscall.SIGTERM)
		editJSON(t, filepath.Join(b.dir(), "sandbox.json"), func(record map[string]any) {
			platform := record["platform"].(map[string]any)
			was, platform["vmm"] = platform["vmm"], name
		})
		n.start(n.Home)
		return was
	}
	own := swapVMM("uninstalled")
	described, err := b.api().Get(t.Context())
	require.NoError(t, err)
	require.Contains(t, described.Reason, "uninstalled")
	swapVMM(own)
	require.Equal(t, "kept", b.sh("cat /dev/shm/memory"))
}
