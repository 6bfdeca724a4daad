package sandbox

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/service"
)

func TestALostSandboxBootsOnlyWithDiscardMemory(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{})
		n.loseVM(id)
		require.Contains(t, requireCode(t, api.CodeSandboxLost, n.write(id, "more")).Remediation, "--discard-memory")
		requireCode(t, api.CodeSandboxLost, errorOf(n.Resume(n.ctx, id, api.ResumeRequest{})))
		booted := must(n.Resume(n.ctx, id, discardMemory))
		require.Equal(t, api.PhaseReady, booted.Phase)
		require.Empty(t, booted.Reason)
		wait(2 * day)
		require.Equal(t, "work", n.disk(id))
	})
}

func TestALostSandboxIsKeptForItsRetentionAcrossRestarts(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{Workspace: "w"})
		n.restart(n.reboot)
		wait(day / 2)
		n.restart(func() {})
		wait(day/2 - time.Second)
		require.Equal(t, lifecycle.Lost, n.phase(id))
		requireCode(t, api.CodeConflict, n.IfWorkspaceUnbound("w", noEffect))
		wait(time.Second)
		require.Equal(t, lifecycle.Ended, n.phase(id))
		require.Equal(t, "work", n.head("w"))
		n.requireNoLeaks()
	})
}

func TestALostSandboxIsNotRemovedUntilItsLastCommitHasSucceeded(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{Workspace: "w"})
		n.loseVM(id)
		n.fail("boot", errors.New("no kernel"))
		require.Contains(t, requireCode(t, api.CodeCommitFailed, errorOf(n.Terminate(n.ctx, id, api.TerminateRequest{}))).Remediation, "keeps its disks")
		wait(7 * day)
		require.Equal(t, "work", n.disk(id))
		n.fail("boot", nil)
		wait(time.Hour)
		require.Equal(t, lifecycle.Ended, n.phase(id))
		require.Equal(t, "work", n.head("w"))
	})
}

func TestAKeyAtItsQuotaCanCommitItsLostSandbox(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.ctx = service.As(n.ctx, service.Caller{Key: "k", Quota: api.Quota{MaxSandboxes: 1}})
		lost := n.createWith("work", api.CreateRequest{Workspace: "w"})
		n.loseVM(lost)
		n.createWith("other", api.CreateRequest{})
		requireCode(t, api.CodeQuotaExceeded, errorOf(n.Resume(n.ctx, lost, discardMemory)))
		require.Equal(t, service.CommittedFromDisk, must(n.Terminate(n.ctx, lost, api.TerminateRequest{})).Notice)
		require.Equal(t, "work", n.head("w"))
	})
}

func TestALostSandboxGivesUpItsNameAndKeepsItsFiles(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		old := n.createWith("old", api.CreateRequest{Name: "main"})
		requireCode(t, api.CodeConflict, errorOf(n.Create(n.ctx, api.CreateRequest{Name: "main"})))
		n.loseVM(old)
		n.createWith("new", api.CreateRequest{Name: "main"})
		n.restart(func() {})
		require.Equal(t, "new", n.disk("main"))
		require.Equal(t, "old", n.disk(old))
	})
}

func TestLostSandboxesStayWithinTheirSpace(t *testing.T) {
	const size = 1 << 20
	roomForTwo := func(o *Options) { o.Retention.Space = 2.5 * size }
	createThree := func(n *node) (ids []string) {
		for _, letter := range []string{"a", "b", "c"} {
			ids = append(ids, n.createWith(strings.Repeat(letter, size), api.CreateRequest{Workspace: letter}))
			wait(time.Second)
		}
		return ids
	}
	t.Run("the first to be lost is ended", func(t *testing.T) {
		onNode(t, roomForTwo, func(t *testing.T, n *node) {
			ids := createThree(n)
			for _, i := range []int{1, 0, 2} {
				n.loseVM(ids[i])
				wait(time.Second)
			}
			require.Equal(t, []lifecycle.Phase{lifecycle.Lost, lifecycle.Ended, lifecycle.Lost}, []lifecycle.Phase{n.phase(ids[0]), n.phase(ids[1]), n.phase(ids[2])})
			require.Len(t, n.head("b"), size)
		})
	})
	t.Run("after a reboot, users first get time", func(t *testing.T) {
		onNode(t, roomForTwo, func(t *testing.T, n *node) {
			createThree(n)
			n.restart(n.reboot)
			wait(rebootGrace - time.Second)
			require.Len(t, n.registry.All(), 3)
			wait(time.Second)
			require.Len(t, n.registry.All(), 2)
		})
	})
}

func TestAVMThatCannotBeAdoptedIsLeftAloneUntilItCan(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{Name: "main", Workspace: "w"})
		n.restart(func() { n.fail("adopt", syscall.EMFILE) })
		wait(2 * day)
		require.True(t, n.runs(n.find(id).Dir))
		require.Contains(t, n.find(id).Describe().Reason, syscall.EMFILE.Error())
		require.Len(t, n.Problems(), 1)
		requireCode(t, api.CodeUnreachable, n.write(id, "more"))
		requireCode(t, api.CodeConflict, errorOf(n.Create(n.ctx, api.CreateRequest{Name: "main"})))
		requireCode(t, api.CodeCommitFailed, errorOf(n.Terminate(n.ctx, id, api.TerminateRequest{})))
		n.requireNoLeaks()

		n.fail("adopt", nil)
		wait(longestRecoveryRetry)
		require.Equal(t, "work", n.find(id).Machine.(*fakeMachine).vmm.memory)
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
		n.restart(func() { n.fail("read record", syscall.EMFILE) })
		require.Equal(t, 10, n.vmmCount())
		n.fail("read record", nil)
		wait(firstRecoveryRetry)
		require.Len(t, n.registry.All(), 10)
		n.requireNoLeaks()
	})
}
