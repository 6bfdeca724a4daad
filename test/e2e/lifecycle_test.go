package e2e

import (
	"context"
	"io"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/drivers"
)

func TestSizes(t *testing.T) {
	t.Parallel()
	b := newNode(t).create(api.CreateRequest{Image: "shell", Resources: api.Resources{CPU: "2", Memory: "160Mi", Disk: "512Mi"}})
	require.Equal(t, []any{2, api.Quantity("160Mi"), api.Quantity("512Mi")}, []any{b.CPU, b.Memory, b.Disk})

	b.sh("dd if=/dev/zero of=/tmp/larger-than-memory bs=1M count=200")
	facts := strings.Fields(b.fork(1)[0].sh("nproc; awk '/MemTotal/ { print int($2 / 1024) }' /proc/meminfo; df -m / | awk 'END { print $2 }'; stat -c %s /tmp/l*"))
	require.Equal(t, []string{"2", facts[1], facts[2], strconv.Itoa(200 << 20)}, facts)
	memory, _ := strconv.Atoi(facts[1])
	require.InDelta(t, 130, memory, 30)
	disk, _ := strconv.Atoi(facts[2])
	require.InDelta(t, 490, disk, 22)
	// The virtual disk may report a larger size, so the host must enforce the limit. QEMU fails a write beyond the limit, and Firecracker drops it.
	const kept = `echo mark | dd of=/dev/vdc bs=4k seek=$at conv=sync,fsync; dd if=/dev/vdc bs=4k skip=$at count=1 iflag=direct | grep -c mark`
	require.Equal(t, "1 0", b.sh("echo $(for at in 131071 131072; do "+kept+"; done 2>/dev/null)"))
}

func TestEngineNames(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	request := api.CreateRequest{Image: "shell", Name: "worker"}
	b := n.create(request)
	found, err := n.Sandbox("worker").Get(t.Context())
	require.NoError(t, err)
	require.Equal(t, b.ID, found.ID)
	require.Empty(t, found.Token, "only the create returns the token")

	_, err = n.Create(t.Context(), request)
	requireCode(t, api.CodeConflict, err)
	require.NoError(t, n.Sandbox("worker").Terminate(t.Context()))
	requireCode(t, api.CodeNotFound, b.api().Terminate(t.Context()))
	n.create(request)
}

func TestEngineTTL(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	lasting := n.create(api.CreateRequest{Image: "shell", TTLSeconds: 3600})
	require.Equal(t, lasting.ExpiresAt, lasting.fork(1)[0].ExpiresAt)
	n.terminateAll()

	brief := n.create(api.CreateRequest{Image: "shell", TTLSeconds: 3})
	_, err := brief.api().Exec(t.Context(), api.ExecRequest{Command: "sleep 600"})
	requireCode(t, api.CodeNotFound, err)
	require.False(t, time.Now().Before(brief.ExpiresAt))
	n.requireClean()

	n.create(api.CreateRequest{Image: "shell", TTLSeconds: 3})
	n.restart(syscall.SIGKILL)
	n.requireClean()
}

func TestEngineManyCreatesAtOnce(t *testing.T) {
	t.Parallel()
	limit := sized(12, 3)
	n := newNode(t, "--max-sandboxes", strconv.Itoa(limit))
	errs := make([]error, 100)
	var creating sync.WaitGroup
	for i := range errs {
		creating.Go(func() { _, errs[i] = n.Create(t.Context(), api.CreateRequest{Image: "shell"}) })
	}
	creating.Wait()
	for _, err := range errs {
		if err != nil {
			requireCode(t, api.CodeNoCapacity, err)
		}
	}
	ids := n.ids()
	require.Len(t, ids, limit)
	for _, id := range ids {
		require.Equal(t, id, (&testSandbox{api.Sandbox{ID: id}, n}).sh("hostname"))
	}

	require.NoError(t, n.Sandbox(ids[0]).Terminate(t.Context()))
	_, err := n.Sandbox(ids[1]).Fork(t.Context(), api.ForkRequest{Replicas: new(2)})
	requireCode(t, api.CodeNoCapacity, err)
	require.Len(t, n.ids(), limit-1)
}

func TestVMMDies(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	pid := b.pid()
	_, err := b.api().Stream(t.Context(), streamOf("echo up; sleep 600"), client.Stdio{Stdout: onWrite(func() { _ = syscall.Kill(pid, syscall.SIGKILL) })})
	requireCode(t, api.CodeSandboxLost, err)
	require.Empty(t, n.vmms())

	described, err := b.api().Get(t.Context())
	require.NoError(t, err)
	require.Equal(t, api.PhaseLost, described.Phase)
	_, err = b.api().Fork(t.Context(), api.ForkRequest{})
	requireCode(t, api.CodeSandboxLost, err)
}

// onWrite is a writer that calls itself on each write, and discards the data.
type onWrite func()

func (f onWrite) Write(p []byte) (int, error) { f(); return len(p), nil }

func TestGuestPanics(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	_, err := b.api().Exec(t.Context(), api.ExecRequest{Command: "echo c > /proc/sysrq-trigger"})
	require.Contains(t, requireCode(t, api.CodeSandboxLost, err).Cause, "Kernel panic")
	var log strings.Builder
	require.NoError(t, b.api().Logs(t.Context(), &log))
	require.Contains(t, log.String(), "sysrq triggered crash")
}

// whenVMsExceed calls act in the background as soon as the node has more than count VM folders.
func (n *node) whenVMsExceed(count int, act func()) {
	go func() {
		for len(names(n.Home.VMs())) <= count && n.t.Context().Err() == nil {
			time.Sleep(time.Millisecond)
		}
		act()
	}()
}

func TestClientHangsUp(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for _, request := range []api.CreateRequest{{Image: "shell"}, {Image: "shell", Resources: api.Resources{Memory: "192Mi"}}} {
		ctx, hangUp := context.WithCancel(t.Context())
		n.whenVMsExceed(0, hangUp)
		_, err := n.Create(ctx, request)
		require.ErrorIs(t, err, context.Canceled)
		n.requireClean()
		require.Empty(t, n.ids())
	}

	parent := n.shell()
	ctx, hangUp := context.WithCancel(t.Context())
	n.whenVMsExceed(4, hangUp)
	_, err := parent.api().Fork(ctx, api.ForkRequest{Replicas: new(10)})
	require.ErrorIs(t, err, context.Canceled)
	eventually(t, func(c *assert.CollectT) { assert.Equal(c, []string{parent.ID}, names(n.Home.VMs())) })
	require.Equal(t, "ok", parent.sh("echo ok"))
}

func TestEngineTerminateEndsRunningRequests(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	_, err := b.api().Stream(t.Context(), streamOf("echo up; sleep 600"), client.Stdio{Stdout: onWrite(b.terminate)})
	requireCode(t, api.CodeNotFound, err)
	requireCode(t, api.CodeNotFound, b.api().ReadFile(t.Context(), "/etc/passwd", io.Discard))
}

func TestIsolationCanBeDemanded(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	spec := api.TemplateSpec{Image: "shell", Isolation: api.IsolationHardware}
	demand := api.CreateRequest{Image: "shell", Isolation: api.IsolationHardware}
	onKVM := vmm.CheckKVM() == nil && drivers.Choice() != drivers.Emulation
	if onKVM {
		_, err := n.BuildTemplate(t.Context(), api.TemplateRequest{Name: "strict", TemplateSpec: spec})
		require.NoError(t, err)
		kept := n.create(api.CreateRequest{Template: "strict"})
		require.Equal(t, api.IsolationHardware, kept.Isolation)

		// A daemon that uses a different VMM still serves the sandboxes that the previous daemon started.
		n.command = func() *exec.Cmd { return bed.Daemon(n.Home, "--vmm", "emulation") }
		n.restart(syscall.SIGTERM)
		require.Equal(t, api.IsolationHardware, kept.fork(1)[0].Isolation)
		_, err = n.Create(t.Context(), api.CreateRequest{Template: "strict"})
		requireCode(t, api.CodeNoCapacity, err)
	} else {
		require.Equal(t, api.IsolationEmulated, n.shell().Isolation)
	}
	_, err := n.Create(t.Context(), demand)
	requireCode(t, api.CodeNoCapacity, err)
	_, err = n.BuildTemplate(t.Context(), api.TemplateRequest{Name: "other", TemplateSpec: spec})
	requireCode(t, api.CodeNoCapacity, err)
	_, err = n.Create(t.Context(), api.CreateRequest{Isolation: "total"})
	requireCode(t, api.CodeInvalidInput, err)
}
