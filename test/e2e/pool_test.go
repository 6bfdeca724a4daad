package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm"
)

// addPool creates a pool named "p".
func (n *node) addPool(size api.PoolSize) {
	n.t.Helper()
	_, err := n.CreatePool(n.t.Context(), api.PoolRequest{Name: "p", PoolSpec: api.PoolSpec{Image: "shell", PoolSize: size}})
	require.NoError(n.t, err)
}

// awaitSpares waits until a pool has count spares, and returns the names of their VM folders.
func (n *node) awaitSpares(name string, count int) (spares []string) {
	n.t.Helper()
	eventually(n.t, func(c *assert.CollectT) {
		pool, err := n.Pool(n.t.Context(), name)
		require.NoError(c, err)
		assert.Equal(c, []int{count, count}, []int{pool.Desired, pool.Ready})
		spares = n.unclaimed()
		assert.Len(c, spares, count)
	})
	return spares
}

// unclaimed lists the VM folders that belong to no sandbox: those of spares and of prestarted VMMs.
func (n *node) unclaimed() []string {
	ids := n.ids()
	return slices.DeleteFunc(names(n.Home.VMs()), func(name string) bool { return slices.Contains(ids, name) })
}

func TestASpareIsServedOnce(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.addPool(api.PoolSize{Replicas: new(2)})
	spares := n.awaitSpares("p", 2)
	require.Empty(t, n.ids())
	_, err := n.Sandbox(spares[0]).Exec(t.Context(), api.ExecRequest{Command: "true"})
	requireCode(t, api.CodeNotFound, err)

	var creating sync.WaitGroup
	for range sized(5, 3) {
		creating.Go(func() {
			_, err := n.Create(t.Context(), api.CreateRequest{Pool: "p", Env: map[string]string{"COLOUR": "teal"}})
			assert.NoError(t, err)
		})
	}
	creating.Wait()
	require.Len(t, n.ids(), sized(5, 3), "an empty pool still serves")
	require.Subset(t, n.ids(), spares)
	draws := map[string]bool{}
	for _, id := range n.ids() {
		b := &testSandbox{api.Sandbox{ID: id}, n}
		require.Equal(t, id+" teal", b.sh("echo $(hostname) $COLOUR $(ls)"))
		draws[b.sh("touch used; cat /proc/sys/kernel/random/uuid")] = true
	}
	require.Len(t, draws, sized(5, 3))

	n.awaitSpares("p", 2)
	n.terminateAll()
	require.Empty(t, n.create(api.CreateRequest{Pool: "p"}).fork(1)[0].sh("ls"))
}

func TestEngineADeadSpareIsReplaced(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.addPool(api.PoolSize{})
	dead := &testSandbox{api.Sandbox{ID: n.awaitSpares("p", 1)[0]}, n}
	require.NoError(t, syscall.Kill(dead.pid(), syscall.SIGKILL))
	eventually(t, func(c *assert.CollectT) { assert.NoDirExists(c, dead.dir()) })
	stale := n.awaitSpares("p", 1)

	_, err := n.RefreshPool(t.Context(), "p")
	require.NoError(t, err)
	require.NotEqual(t, stale, n.awaitSpares("p", 1))

	// The pool outlives its daemon; its spares do not.
	n.restart(syscall.SIGKILL)
	n.awaitSpares("p", 1)
	n.Stop(syscall.SIGTERM)
	require.Empty(t, n.vmms())
	n.start(n.Home)
}

func TestEngineAutoscale(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	const cooldown = 3
	n.addPool(api.PoolSize{Autoscale: &api.Autoscale{MaxWarm: 2, TargetSpare: 1, CooldownSeconds: new(cooldown)}})
	n.awaitSpares("p", 1)
	for range 2 {
		n.create(api.CreateRequest{Pool: "p"})
		n.awaitSpares("p", 2)
	}
	released := time.Now()
	n.terminateAll()
	n.awaitSpares("p", 1)
	require.Greater(t, time.Since(released), cooldown*time.Second)

	_, err := n.ScalePool(t.Context(), "p", api.PoolSize{Replicas: new(0)})
	require.NoError(t, err)
	n.awaitSpares("p", 0)
}

func TestAnIdleDaemonGivesItsMemoryBack(t *testing.T) {
	t.Parallel()
	n := newNode(t, "--default-spares", "1", "--spare-vmms", "2", "--idle-timeout", sized("15s", "40s"))
	first := n.shell()
	require.Equal(t, "mitos-default-shell", first.Pool)
	var waiting []string
	eventually(t, func(c *assert.CollectT) {
		pool, _ := n.Pool(t.Context(), first.Pool)
		waiting = n.unclaimed()
		assert.Equal(c, []int{1, 3}, []int{pool.Ready, len(waiting)}, "one spare and two prestarted VMMs")
	})
	require.Contains(t, waiting, n.shell().ID)
	child := first.fork(1)[0]
	require.Contains(t, waiting, child.ID)
	require.Equal(t, child.ID, child.sh("hostname"))

	n.terminateAll()
	n.requireClean()
}

func TestAVMMThatDiesInARestoreIsReplaced(t *testing.T) {
	t.Parallel()
	n := newNode(t, "--spare-vmms", "1")
	n.shell()
	var victim testSandbox
	eventually(t, func(c *assert.CollectT) {
		if waiting := n.unclaimed(); assert.Len(c, waiting, 1) {
			victim = testSandbox{api.Sandbox{ID: waiting[0]}, n}
		}
	})
	// Give the daemon time to list the VMM as ready before the VMM is stopped.
	time.Sleep(sized(2*time.Second, 10*time.Second))
	pid := victim.pid()
	require.NoError(t, syscall.Kill(pid, syscall.SIGSTOP))
	go func() {
		assert.Eventually(t, func() bool { _, err := os.Stat(filepath.Join(victim.dir(), vmm.RootFile)); return err == nil }, waitLimit, time.Millisecond)
		assert.NoError(t, syscall.Kill(pid, syscall.SIGKILL))
	}()
	require.Equal(t, "alive", n.shell().sh("echo alive"))
	require.Contains(t, n.Log(), "restoring again")
	n.restart(syscall.SIGTERM)
}

func TestImageThatChangedIsNotServedFromOldSpares(t *testing.T) {
	t.Parallel()
	n := newNode(t, "--default-spares", "1")
	for _, version := range []string{"one", "two"} {
		require.NoError(t, n.build("app", "shell", "echo "+version+" > version"))
		require.Equal(t, version, n.create(api.CreateRequest{Pool: "app"}).sh("cat version"))
		spare := n.awaitSpares("app", 1)[0]
		require.Equal(t, spare, n.create(api.CreateRequest{Template: "app"}).ID)
		n.awaitSpares("app", 1)
	}
	_, err := n.CreatePool(t.Context(), api.PoolRequest{Name: "other", PoolSpec: api.PoolSpec{Template: "app"}})
	require.NoError(t, err)
	requireCode(t, api.CodeConflict, n.RemoveTemplate(t.Context(), "app"))
	require.NoError(t, n.RemovePool(t.Context(), "other"))
	require.NoError(t, n.RemoveTemplate(t.Context(), "app"))
	require.Empty(t, names(n.Home.Pools()))
}

func TestAdmissionByMemory(t *testing.T) {
	t.Parallel()
	// The budget fits two guests of 256 MiB at their full size, plus their snapshot.
	n := newNode(t, "--memory-budget", "767Mi", "--overcommit", "1")
	n.addPool(api.PoolSize{Replicas: new(2)})
	n.awaitSpares("p", 2)

	first := n.shell()
	first.fork(1)
	pool, err := n.Pool(t.Context(), "p")
	require.NoError(t, err)
	require.Zero(t, pool.Ready, "spares are evicted to make room for sandboxes")
	_, err = n.Create(t.Context(), api.CreateRequest{Image: "shell"})
	require.Contains(t, requireCode(t, api.CodeNoCapacity, err).Remediation, "--memory-budget")
	_, err = first.api().Fork(t.Context(), api.ForkRequest{})
	requireCode(t, api.CodeNoCapacity, err)
}

func TestAdmissionCountsWhatIsReallyUsed(t *testing.T) {
	t.Parallel()
	n := newNode(t, "--overcommit", "256")
	b := n.shell()
	meter := func() (api.Metering, api.Usage) {
		metering, err := n.Metering(t.Context())
		require.NoError(t, err)
		return metering, metering.Sandboxes[0].Usage
	}
	committedBefore, before := meter()
	b.sh("dd if=/dev/zero of=/dev/shm/data bs=1M count=40; dd if=/dev/zero of=data bs=1M count=8; sync")
	committedAfter, after := meter()
	assert.InDelta(t, 48<<20, after.GuestMemoryBytes-before.GuestMemoryBytes, 12<<20)
	assert.InDelta(t, 8<<20, after.UniqueDiskBytes-before.UniqueDiskBytes, 4<<20)
	assert.InDelta(t, anonymousMemory(t, b.pid()), after.UniqueMemoryBytes, 4<<20)
	assert.Greater(t, committedAfter.CommittedMemoryBytes-committedBefore.CommittedMemoryBytes, int64(36<<20))
}

func TestCLIPoolCommands(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	require.Equal(t, "p", term.mitos("pool", "create", "p", "--image", "shell", "--max-warm", "3", "--cooldown", "1m"))
	term.try("pool", "create", "p", "--image", "shell").requireFailure(t, api.CodeConflict, "pool scale")
	term.try("pool", "scale", "p", "--max-warm", "1", "--min-warm", "2").requireFailure(t, api.CodeInvalidInput, "minimum")
	term.mitos("pool", "scale", "p", "--replicas", "2")
	eventually(t, func(c *assert.CollectT) { assert.Regexp(c, `\np +shell +2 +2 +0 +2 `, term.mitos("pool", "ls")) })

	spares := names(term.home.VMs())
	assert.Contains(t, spares, term.mitos("run", "hostname", "--pool", "p"))
	assert.Contains(t, spares, term.mitos("--pool", "p", "sandbox", "create"))
	assert.Equal(t, "hello --pool q", term.mitos("--pool", "p", "run", "--", "echo", "hello", "--pool", "q"))
	assert.Regexp(t, `256Mi +\d+Mi +\d+Mi +\d+Mi `, term.mitos("sandbox", "ls"))
	term.mitos("pool", "refresh", "p")
	term.mitos("pool", "rm", "p")
	term.try("run", "--pool", "p", "true").requireFailure(t, api.CodeNotFound, "no pool")
	_, err := os.Stat(filepath.Join(term.home.Pools(), "p.json"))
	assert.ErrorIs(t, err, os.ErrNotExist)
}
