package e2e

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

func TestRestartAdoptsSandboxes(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.create(api.CreateRequest{Image: "shell", Name: "kept", Env: map[string]string{"COLOUR": "teal"}})
	process := b.start("echo before; read word; echo $word", true)
	before, err := b.api().Get(t.Context())
	require.NoError(t, err)

	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		// This writes so much memory that the fork stores it before the pause. So each daemon has to start tracking writes afresh.
		sum := b.sh("head -c 1048576 /dev/urandom > /dev/shm/seed; cat $(yes /dev/shm/seed | head -n 20) > /dev/shm/data; md5sum /dev/shm/data")
		b.fork(1)[0].terminate()
		n.restart(signal)

		after, err := n.clientWith(b.Token).Sandbox("kept").Get(t.Context())
		require.NoError(t, err)
		require.Equal(t, before, after)
		child := b.fork(1)[0]
		require.Equal(t, sum+"\nteal", child.sh("md5sum /dev/shm/data; echo $COLOUR"))
		child.terminate()
	}
	output, _ := b.finish(process, "after\n")
	require.Equal(t, "before\nafter\n", output)
}

// requireAdoptedOrRemoved checks that the listed sandboxes, the VM folders and the VMM processes match, and that each sandbox answers.
func (n *node) requireAdoptedOrRemoved() {
	n.t.Helper()
	ids := n.ids()
	require.ElementsMatch(n.t, ids, names(n.Home.VMs()))
	require.Len(n.t, n.vmms(), len(ids))
	require.Empty(n.t, names(n.Home.Staging()))
	for _, id := range ids {
		require.Equal(n.t, id, (&testSandbox{api.Sandbox{ID: id}, n}).sh("hostname"))
	}
}

func TestKillDuringCreate(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for _, delay := range sized([]time.Duration{0, 10, 30, 80, 200}, []time.Duration{0, 100, 700, 2000}) {
		oldClient := n.Client
		killed := make(chan struct{})
		n.whenVMsExceed(len(n.ids()), func() { time.Sleep(delay * time.Millisecond); n.Stop(syscall.SIGKILL); close(killed) })
		_, _ = oldClient.Create(t.Context(), api.CreateRequest{Image: "shell"})
		<-killed
		n.start(n.Home)
		n.requireAdoptedOrRemoved()
	}
}

func TestEngineKillDuringBuild(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.whenVMsExceed(0, func() { time.Sleep(500 * time.Millisecond); n.Stop(syscall.SIGKILL) })
	_, err := n.BuildTemplate(t.Context(), api.TemplateRequest{Name: "half", TemplateSpec: api.TemplateSpec{Image: "shell", Init: []string{"sleep 600"}}})
	requireCode(t, api.CodeUnreachable, err)
	n.restart(syscall.SIGKILL)
	n.requireAdoptedOrRemoved()
	require.NotContains(t, n.templateNames(), "half")
}

func TestKillDuringFork(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	parent := n.shell()
	// The delays are close enough together that some kills land inside the fork's pause.
	delays := sized([]time.Duration{0, 2, 4, 6, 8, 10, 13, 16, 20, 25, 35, 60, 250}, []time.Duration{100, 200, 350, 600, 1000, 3000})
	for i, delay := range delays {
		parent.sh(fmt.Sprintf("echo %d >> log; sync", i))
		sandbox := parent.api()
		go func() { _, _ = sandbox.Fork(t.Context(), api.ForkRequest{Replicas: new(2)}) }()
		time.Sleep(delay * time.Millisecond)
		n.restart(syscall.SIGKILL)
		n.requireAdoptedOrRemoved()
		require.Contains(t, n.ids(), parent.ID)
	}
	require.Equal(t, fmt.Sprint(len(delays)), parent.fork(1)[0].sh("echo 3 > /proc/sys/vm/drop_caches; wc -l < log"))
}

func TestKillDuringTransfer(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	b.sh("dd if=/dev/zero of=/tmp/big bs=1M count=1 seek=4000")
	for range sized(3, 1) {
		// An upload and a download run at once, so the kill cuts protocol frames short in both directions.
		sandbox, flowing := b.api(), make(chan struct{}, 1)
		go func() { _ = sandbox.WriteFile(t.Context(), "file", rand.Reader, 0) }()
		go func() {
			_ = sandbox.ReadFile(t.Context(), "/tmp/big", onWrite(func() {
				select {
				case flowing <- struct{}{}:
				default:
				}
			}))
		}()
		<-flowing
		b.sh(`until [ -s .mitos-* ]; do sleep 0.1; done`)
		n.restart(syscall.SIGKILL)
		require.Empty(t, b.sh("ls -A"))
	}
}

func TestEngineStaleRecords(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	model := filepath.Join(t.TempDir(), "model")
	require.NoError(t, os.Mkdir(model, 0o700))
	require.NoError(t, exec.Command("sh", "-c", `cp "$0"/*.json "$1" && mkfifo "$1"/console.fifo`, b.dir(), model).Run())
	b.terminate()
	n.Stop(syscall.SIGKILL)

	bystander := exec.Command("sleep", "600")
	require.NoError(t, bystander.Start())
	defer func() { _ = bystander.Process.Kill(); _ = bystander.Wait() }()
	for i := range sized(200, 12) {
		dir := filepath.Join(n.Home.VMs(), fmt.Sprintf("sb-stale%d", i))
		require.NoError(t, exec.Command("cp", "-a", model, dir).Run())
		editJSON(t, filepath.Join(dir, "sandbox.json"), func(record map[string]any) { record["id"] = filepath.Base(dir) })
		editJSON(t, filepath.Join(dir, "process.json"), func(record map[string]any) { record["pid"] = bystander.Process.Pid })
		if i%2 == 0 {
			require.NoError(t, os.Remove(filepath.Join(dir, "sandbox.json")))
		}
	}

	n.start(n.Home)
	require.Len(t, n.ids(), sized(100, 6), "a folder with a record is a lost sandbox, and a folder without a record is removed")
	require.ElementsMatch(t, n.ids(), names(n.Home.VMs()))
	n.terminateAll()
	n.requireClean()
	var status syscall.WaitStatus
	ended, err := syscall.Wait4(bystander.Process.Pid, &status, syscall.WNOHANG, nil)
	require.NoError(t, err)
	require.Zero(t, ended, "an unrelated process with a stale record's PID is left alone")
}

func TestEngineRecordFromANewerReleaseIsLeftAlone(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	setVersion := func(version int) {
		n.Stop(syscall.SIGTERM)
		editJSON(t, filepath.Join(b.dir(), "sandbox.json"), func(record map[string]any) { record["version"] = version })
		n.start(n.Home)
	}
	setVersion(999)
	require.Empty(t, n.ids())
	setVersion(1)
	require.Equal(t, "ok", b.sh("echo ok"))
}

func TestAStalledVMMIsStillAdopted(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	require.NoError(t, syscall.Kill(b.pid(), syscall.SIGSTOP))
	n.restart(syscall.SIGKILL)
	require.Equal(t, []string{b.ID}, n.ids())
	require.NoError(t, syscall.Kill(b.pid(), syscall.SIGCONT))
	require.Equal(t, "ok", b.fork(1)[0].sh("echo ok"))
}

func TestEngineASandboxThatEndsWithItsStreamIsNotAdopted(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	request := streamOf("echo up; sleep 600")
	request.Terminate = true
	_, err := n.shell().api().Stream(t.Context(), request, client.Stdio{Stdout: onWrite(func() { n.Stop(syscall.SIGKILL) })})
	requireCode(t, api.CodeUnreachable, err)
	n.start(n.Home)
	require.Empty(t, n.ids())
}
