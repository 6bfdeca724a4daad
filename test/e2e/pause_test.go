package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

func (b *testSandbox) phase() api.Phase {
	described, err := b.api().Get(b.node.t.Context())
	if api.HasCode(err, api.CodeNotFound) {
		return ""
	}
	assert.NoError(b.node.t, err)
	return described.Phase
}

func (b *testSandbox) pause() {
	b.node.t.Helper()
	described, err := b.api().Pause(b.node.t.Context())
	require.NoError(b.node.t, err)
	require.Equal(b.node.t, api.PhasePaused, described.Phase)
}

func (b *testSandbox) resume() {
	b.node.t.Helper()
	described, err := b.api().Resume(b.node.t.Context(), api.ResumeRequest{})
	require.NoError(b.node.t, err)
	require.Equal(b.node.t, api.PhaseReady, described.Phase)
}

func (b *testSandbox) checkpoint() string {
	b.node.t.Helper()
	made, err := b.api().Checkpoint(b.node.t.Context(), api.CheckpointRequest{})
	require.NoError(b.node.t, err)
	return made.ID
}

func (b *testSandbox) rollback(checkpoint string) error {
	_, err := b.api().Rollback(b.node.t.Context(), api.RollbackRequest{Checkpoint: checkpoint})
	return err
}

func TestPausedSandboxOutlivesEveryProcess(t *testing.T) {
	t.Parallel()
	n := newNode(t, "--max-sandboxes", "2")
	b := n.create(api.CreateRequest{Image: "shell", Name: "sleeper"})
	identity := b.sh("echo unsynced > note; cat /etc/hostname /etc/machine-id")
	_, err := b.api().Stream(t.Context(), streamOf("x=kept; echo up; until [ -e go ]; do sleep 0.1; done; echo $x"), client.Stdio{Stdout: onWrite(b.pause)})
	requireCode(t, api.CodeSandboxPaused, err)
	n.requireClean()
	b.pause()

	// No VM is left, so killing the daemon leaves the same state as a reboot of the host.
	n.restart(syscall.SIGKILL)
	_, err = b.api().Exec(t.Context(), api.ExecRequest{Command: "true"})
	requireCode(t, api.CodeSandboxPaused, err)
	forked, err := b.api().Fork(t.Context(), api.ForkRequest{Replicas: new(2)})
	require.NoError(t, err)
	child := &testSandbox{forked.Sandboxes[0], n}
	require.Equal(t, "unsynced\n"+child.ID, child.sh("cat note /etc/hostname"))
	require.Equal(t, api.PhasePaused, b.phase())
	_, err = b.api().Resume(t.Context(), api.ResumeRequest{})
	requireCode(t, api.CodeNoCapacity, err)
	child.terminate()

	b.resume()
	b.resume()
	require.Empty(t, names(n.Home.Paused()))
	n.restart(syscall.SIGKILL)
	processes, err := n.clientWith(b.Token).Sandbox("sleeper").Processes(t.Context())
	require.NoError(t, err)
	require.Equal(t, identity, b.sh("touch go; cat /etc/hostname /etc/machine-id"))
	output, _ := b.finish(processes[len(processes)-1].ID, "")
	require.Contains(t, output, "kept")

	b.pause()
	b.terminate()
	require.Empty(t, names(n.Home.Paused()))
}

func TestEnginePauseLosesNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	var writing sync.WaitGroup
	acknowledged := 0
	writing.Go(func() {
		for ; ; acknowledged++ {
			if _, err := b.api().Exec(t.Context(), api.ExecRequest{Command: "echo >> log"}); err != nil {
				assert.True(t, api.HasCode(err, api.CodeSandboxPaused), err)
				return
			}
		}
	})
	b.awaitFile("log")
	b.pause()
	writing.Wait()
	b.resume()
	require.Contains(t, []string{strconv.Itoa(acknowledged), strconv.Itoa(acknowledged + 1)}, b.sh("wc -l < log"))
}

func TestEngineTheNewerGenerationWinsAfterACrash(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	b.pause()
	saved := filepath.Join(n.Home.Staging(), "..", "saved")
	require.NoError(t, exec.Command("cp", "-al", n.Home.Paused(), saved).Run())
	b.resume()
	b.write("later", "")
	n.Stop(syscall.SIGKILL)
	require.NoError(t, os.Remove(n.Home.Paused()))
	require.NoError(t, os.Rename(saved, n.Home.Paused()))
	n.start(n.Home)
	b.sh("test -e later")
	require.Empty(t, names(n.Home.Paused()))
}

func TestCheckpointAndRollback(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.create(api.CreateRequest{Image: "shell", Env: map[string]string{"A": "a", "B": "b"}})
	requireCode(t, api.CodeNotFound, b.rollback(""))
	sh := b.in(api.LanguageShell)
	sh.eval("x=1; echo one > note")
	first := b.checkpoint()
	sh.eval("x=2; echo two > note")
	second := b.checkpoint()
	b.sh("rm -rf note /bin")

	require.NoError(t, b.rollback(first))
	require.Equal(t, "1 one "+b.ID, sh.eval("echo $x $(cat note /etc/hostname)"))
	_, err := b.api().Stream(t.Context(), streamOf("echo up; sleep 600"), client.Stdio{Stdout: onWrite(func() { assert.NoError(t, b.rollback("")) })})
	requireCode(t, api.CodeConflict, err)
	require.Equal(t, "2 two", sh.eval("echo $x $(cat note)"))

	require.NoError(t, syscall.Kill(n.vmms()[0], syscall.SIGKILL))
	eventually(t, func(c *assert.CollectT) { assert.Equal(c, api.PhaseLost, b.phase()) })
	require.NoError(t, b.rollback(first))
	require.Equal(t, "one", b.sh("cat note"))

	b.terminate()
	require.NoError(t, n.RemoveTemplate(t.Context(), b.Template))
	n.restart(syscall.SIGTERM)
	restored := n.create(api.CreateRequest{Snapshot: second, Env: map[string]string{"B": "mine"}})
	requireCode(t, api.CodeNotFound, restored.rollback(first))
	require.NoError(t, n.RemoveCheckpoint(t.Context(), second))
	require.Equal(t, "2 two a mine "+restored.ID, restored.in(api.LanguageShell).eval("echo $x $(cat note) $A $B $(hostname)"))
	_, err = n.Create(t.Context(), api.CreateRequest{Snapshot: second})
	requireCode(t, api.CodeNotFound, err)
	require.Equal(t, []string{first}, names(n.Home.Checkpoints()))
}

func TestEngineAnEphemeralCheckpointIsRemovedWithItsLastSandbox(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	parent := n.shell()
	kept := parent.checkpoint()
	_, err := parent.api().Checkpoint(t.Context(), api.CheckpointRequest{Ephemeral: true})
	require.NoError(t, err)
	child := parent.fork(1)[0]
	parent.terminate()
	require.Len(t, names(n.Home.Checkpoints()), 2)
	child.terminate()
	require.Equal(t, []string{kept}, names(n.Home.Checkpoints()))
}

func TestFilesOpenWhereMemoryCannotResume(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	b.sh("head -c 300000 /dev/urandom > old; echo doomed > doomed; sync")
	b.checkpoint()
	const digest = "cat old new | sha256sum; ls; hostname"
	want := b.sh("rm doomed; head -c 300000 /dev/urandom > new; " + digest)
	b.pause()
	n.Stop(syscall.SIGTERM)
	editJSON(t, filepath.Join(n.Home.Paused(), b.ID+".1", "manifest.json"), func(m map[string]any) { m["platform"].(map[string]any)["cpu"] = "another" })
	n.start(n.Home)

	_, err := b.api().Resume(t.Context(), api.ResumeRequest{})
	require.Contains(t, requireCode(t, api.CodeIncompatibleSnapshot, err).Remediation, "discard_memory")
	require.Equal(t, api.PhasePaused, b.phase())
	_, err = b.api().Resume(t.Context(), api.ResumeRequest{DiscardMemory: true})
	require.NoError(t, err)
	require.Equal(t, want, b.sh(digest))
	require.Equal(t, "new\nold", b.fork(1)[0].sh("ls"))
}

func TestEngineIdleTimeouts(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	pausing := n.create(api.CreateRequest{Image: "shell", Idleness: api.Idleness{IdleTimeoutSeconds: 1}})
	require.Equal(t, "whole", pausing.sh("echo kept > note; sleep 3; echo whole"), "a sandbox is not idle while a request is running")
	eventually(t, func(c *assert.CollectT) { assert.Equal(c, api.PhasePaused, pausing.phase()) })
	n.restart(syscall.SIGTERM)
	require.Equal(t, "kept", pausing.sh("cat note"))
	pausing.pause()
	_, err := pausing.api().Exec(t.Context(), api.ExecRequest{Command: "true"})
	requireCode(t, api.CodeSandboxPaused, err)

	terminating := n.create(api.CreateRequest{Image: "shell", Idleness: api.Idleness{IdleTimeoutSeconds: 1, OnIdle: api.OnIdleTerminate}})
	eventually(t, func(c *assert.CollectT) { assert.Empty(c, terminating.phase()) })
}

func TestEngineTTLCanBeChanged(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.create(api.CreateRequest{Image: "shell", TTLSeconds: 3})
	described, err := b.api().SetTTL(t.Context(), 0)
	require.NoError(t, err)
	require.Zero(t, described.ExpiresAt)
	n.restart(syscall.SIGKILL)
	b.sh("sleep 3")
	b.pause()
	_, err = b.api().SetTTL(t.Context(), 1)
	require.NoError(t, err)
	eventually(t, func(c *assert.CollectT) { assert.Empty(c, names(n.Home.Paused())) })
	require.Empty(t, n.ids())
}

func TestEngineARepeatedRequestMakesNothingNew(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	request := api.CreateRequest{Image: "shell", Name: "once", IdempotencyKey: "the key"}
	var racing sync.WaitGroup
	made := make([]api.Sandbox, 3)
	for i := range made {
		racing.Go(func() { made[i] = n.create(request).Sandbox })
	}
	racing.Wait()
	fork := api.ForkRequest{Replicas: new(2), IdempotencyKey: "the key"}
	children, err := n.Sandbox("once").Fork(t.Context(), fork)
	require.NoError(t, err)

	n.restart(syscall.SIGKILL)
	for _, sandbox := range made {
		require.Equal(t, n.create(request).Sandbox, sandbox)
	}
	again, err := n.clientWith(made[0].Token).Sandbox("once").Fork(t.Context(), fork)
	require.NoError(t, err)
	require.Equal(t, children, again)
	require.Len(t, n.ids(), 3)
	request.Name = "other"
	_, err = n.Create(t.Context(), request)
	requireCode(t, api.CodeConflict, err)
}
