package sandbox

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
)

func TestAVMThatCannotBeAdoptedIsLeftAloneUntilItCan(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{Name: "main", Workspace: "w"})
		must(n.SetTTL(n.ctx, id, 3*24*3600))
		before := n.machine(id)
		n.restart(func() { n.fail("adopt", syscall.EMFILE) })
		require.True(t, before.detached.Load())
		wait(2 * day)
		require.True(t, n.runs(n.find(id).Dir))
		require.Contains(t, n.find(id).Describe().Reason, syscall.EMFILE.Error())
		require.Len(t, n.Problems(), 1)
		requireCode(t, api.CodeUnreachable, n.write(id, "more"))
		requireCode(t, api.CodeConflict, errorOf(n.Create(n.ctx, api.CreateRequest{Name: "main"})))
		requireCode(t, api.CodeCommitFailed, errorOf(n.Terminate(n.ctx, id, api.TerminateRequest{})))
		n.fail("offer isolation", api.NewError(api.CodeNoCapacity, "hardware isolation is demanded", "", ""))
		requireCode(t, api.CodeNoCapacity, errorOf(n.Resume(n.ctx, id, discardMemory)))
		n.requireNoLeaks()

		n.fail("adopt", nil)
		wait(longestRecoveryRetry)
		require.Equal(t, "work", n.machine(id).vmm.memory)
		require.NotNil(t, n.machine(id).allowed.Load())
		require.Empty(t, n.Problems())
	})
}

func TestTheWaysOutOfAVMThatCannotBeAdopted(t *testing.T) {
	for name, test := range map[string]struct {
		act   func(n *node, id string)
		phase lifecycle.Phase
	}{
		"a boot":        {func(n *node, id string) { must(n.Resume(n.ctx, id, discardMemory)) }, lifecycle.Running},
		"a rollback":    {func(n *node, id string) { must(n.Rollback(n.ctx, id, api.RollbackRequest{})) }, lifecycle.Running},
		"a termination": {func(n *node, id string) { must(n.Terminate(n.ctx, id, api.TerminateRequest{})) }, lifecycle.Ended},
		"its own end":   {func(n *node, id string) { n.loseVM(id); wait(longestRecoveryRetry) }, lifecycle.Lost},
	} {
		t.Run(name, func(t *testing.T) {
			onNode(t, nil, func(t *testing.T, n *node) {
				id := n.createWith("work", api.CreateRequest{})
				must(n.Checkpoint(n.ctx, id, api.CheckpointRequest{}))
				n.restart(func() { n.fail("adopt", errors.New("its record is cut short")) })
				test.act(n, id)
				require.Equal(t, test.phase, n.phase(id))
				if test.phase != lifecycle.Ended {
					require.Equal(t, "work", n.disk(id))
				}
				n.requireNoLeaks()
			})
		})
	}
}

func TestASandboxWhoseRecordCannotBeReadIsLeftAloneWithItsCheckpoints(t *testing.T) {
	for name, damage := range map[string]func(whole []byte) []byte{
		"cut in half":    func(whole []byte) []byte { return whole[:len(whole)/2] },
		"empty":          func([]byte) []byte { return nil },
		"without an id":  func([]byte) []byte { return []byte(`{"version": 1}`) },
		"a newer format": func([]byte) []byte { return []byte(`{"version": 99}`) },
	} {
		for _, paused := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				onNode(t, nil, func(t *testing.T, n *node) {
					id := n.createWith("work", api.CreateRequest{})
					must(n.Checkpoint(n.ctx, id, api.CheckpointRequest{Ephemeral: true}))
					if paused {
						must(n.Pause(n.ctx, id))
					}
					before := n.find(id)
					path := filepath.Join(before.Dir, registry.RecordFile)
					whole := must(os.ReadFile(path))
					n.restart(func() { require.NoError(t, os.WriteFile(path, damage(whole), 0o600)) })
					wait(time.Hour)
					require.Len(t, n.Problems(), 1)
					require.Contains(t, n.Problems()[0].What, before.Dir)

					require.NoError(t, os.WriteFile(path, whole, 0o600))
					wait(longestRecoveryRetry)
					require.Equal(t, before.Phase, n.phase(id))
					require.Equal(t, "work", n.disk(id))
					require.Len(t, must(n.ListCheckpoints(n.ctx, id)), 1)
					require.Empty(t, n.Problems())
				})
			})
		}
	}
}

func TestNoSandboxIsRemovedWhenDescriptorsRunOut(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		for range 10 {
			n.createWith("work", api.CreateRequest{})
		}
		n.stop()
		n.fail("read record", syscall.EMFILE)
		require.ErrorIs(t, n.tryStart(), syscall.EMFILE)
		require.Equal(t, 10, n.vmmCount())
		n.fail("read record", nil)
		n.start()
		require.Len(t, n.registry.All(), 10)
		n.requireNoLeaks()
	})
}

func TestTheTTLOfAnUnadoptedSandboxWaitsForItsAdoption(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{TTLSeconds: 60})
		n.restart(func() { n.fail("adopt", syscall.EMFILE) })
		wait(day)
		require.Equal(t, lifecycle.Unadopted, n.phase(id))
		n.fail("adopt", nil)
		wait(longestRecoveryRetry)
		require.Equal(t, lifecycle.Ended, n.phase(id))
	})
}

// hideRecord empties a folder's record, and returns a function that restores the record.
func hideRecord(t *testing.T, dir string) (restore func()) {
	path := filepath.Join(dir, registry.RecordFile)
	whole := must(os.ReadFile(path))
	require.NoError(t, os.Remove(path))
	require.NoError(t, os.WriteFile(path, nil, 0o600))
	return func() { require.NoError(t, os.WriteFile(path, whole, 0o600)) }
}

// crashWithRecords runs an action until it finds the crash that leaves this many records, and moves the node to the world after that crash.
// The action must leave the node as it found it. The caller starts the daemon.
func (n *node) crashWithRecords(count int, action func()) {
	for step := 0; ; step++ {
		crashed := n.crashDuring(step, action)
		if len(must(filepath.Glob(filepath.Join(string(crashed.home), "*", "*", registry.RecordFile)))) == count {
			n.stop()
			n.world = crashed
			return
		}
	}
}

func (n *node) pauseAndResume(id string) {
	must(n.Pause(n.ctx, id))
	must(n.Resume(n.ctx, id, api.ResumeRequest{}))
}

func (n *node) forkAndTerminate(parent string, children int) {
	for _, child := range must(n.Fork(n.ctx, parent, api.ForkRequest{Replicas: &children})).Sandboxes {
		must(n.Terminate(n.ctx, child.ID, api.TerminateRequest{}))
	}
}

func TestOfTwoFoldersThatACrashLeavesTheNewerCounts(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("checkpointed", api.CreateRequest{})
		must(n.Checkpoint(n.ctx, id, api.CheckpointRequest{}))
		n.crashWithRecords(2, func() { n.pauseAndResume(id) })
		n.start()
		require.Equal(t, lifecycle.Paused, n.phase(id))

		must(n.Resume(n.ctx, id, api.ResumeRequest{}))
		// The folders' names are random, so this is tried until each order has surely come up.
		for range 10 {
			n.crashWithRecords(2, func() {
				require.NoError(t, n.write(id, "later"))
				must(n.Rollback(n.ctx, id, api.RollbackRequest{}))
			})
			n.start()
			require.Equal(t, "checkpointed", n.disk(id))
			n.requireNoLeaks()
		}
	})
}

func TestWorkDoneWhileAnotherFolderWasUnreadableIsKept(t *testing.T) {
	for name, afterRestoring := range map[string]func(n *node){
		"by the same daemon": func(*node) { wait(longestRecoveryRetry) },
		"by the next daemon": func(n *node) { n.restart(func() {}) },
	} {
		t.Run("a pause, "+name, func(t *testing.T) {
			onNode(t, nil, func(t *testing.T, n *node) {
				id := n.createWith("old", api.CreateRequest{})
				n.crashWithRecords(2, func() { n.pauseAndResume(id) })
				restore := hideRecord(t, filepath.Join(n.home.Paused(), n.entries(n.home.Paused())[0].Name()))
				n.start()
				require.NoError(t, n.write(id, "new"))
				restore()
				afterRestoring(n)
				require.Equal(t, "new", n.disk(id))
				n.requireNoLeaks()
			})
		})
		t.Run("a fork, "+name, func(t *testing.T) {
			onNode(t, nil, func(t *testing.T, n *node) {
				parent := n.createWith("old", api.CreateRequest{})
				n.crashWithRecords(3, func() { n.forkAndTerminate(parent, 2) })
				children := slices.DeleteFunc(n.entries(n.home.VMs()), func(entry os.DirEntry) bool { return entry.Name() == parent })
				restore := hideRecord(t, filepath.Join(n.home.VMs(), children[0].Name()))
				n.start()
				require.NoError(t, n.write(children[1].Name(), "new"))
				restore()
				afterRestoring(n)
				require.Equal(t, "new", n.disk(children[1].Name()))
				n.requireNoLeaks()
			})
		})
	}
}

func TestASandboxThatIsRecoveredLateLeavesItsNameToTheNewHolder(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		old := n.createWith("old", api.CreateRequest{Name: "main"})
		restore := hideRecord(t, n.find(old).Dir)
		n.restart(func() { wait(time.Second) })
		n.createWith("new", api.CreateRequest{Name: "main"})
		restore()
		wait(longestRecoveryRetry)
		for range 2 {
			require.Equal(t, "new", n.disk("main"))
			require.Equal(t, "old", n.disk(old))
			n.restart(func() {})
		}
	})
}
