package sandbox

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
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

func TestALostSandboxStaysLostUntilItsLastCommitHasSucceeded(t *testing.T) {
	for name, setBroken := range map[string]func(n *node, failure error){
		"it does not boot": func(n *node, failure error) { n.fail("boot", failure) },
		"the store fails":  func(n *node, failure error) { n.fail("commit", failure) },
		"its guest dies":   func(n *node, failure error) { n.setCommitsKillGuests(failure != nil) },
	} {
		t.Run(name, func(t *testing.T) {
			onNode(t, func(o *Options) { o.Retention.Space = 0 }, func(t *testing.T, n *node) {
				id := n.createWith("work", api.CreateRequest{Workspace: "w"})
				n.loseVM(id)
				setBroken(n, errors.New("broken"))
				require.Contains(t, requireCode(t, api.CodeCommitFailed, errorOf(n.Terminate(n.ctx, id, api.TerminateRequest{}))).Remediation, "keeps its disks")
				wait(2 * day)
				require.Equal(t, lifecycle.Lost, n.phase(id))
				require.Equal(t, "work", n.disk(id))
				require.Less(t, n.count("boot"), 100, "each of the two bounds tries about once an hour")
				n.requireNoLeaks()

				setBroken(n, nil)
				wait(time.Hour)
				require.Equal(t, lifecycle.Ended, n.phase(id))
				require.Equal(t, "work", n.head("w"))
				require.Empty(t, must(n.Fate(n.ctx, id)))
			})
		})
	}
}

func TestAResumeThatBeatsTheEndOfRetentionHolds(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{})
		n.loseVM(id)
		require.True(t, n.machine(id).stopped.Load())
		must(n.Resume(n.ctx, id, discardMemory))
		// These are timers that fired just before the resume, and whose goroutines run only now.
		require.NoError(t, n.endLost(n.ctx, id, "too much space", func(*registry.Sandbox) bool { return true }))
		n.loseVM(id)
		require.NoError(t, n.endRetention(n.ctx, id))
		require.Equal(t, "work", n.disk(id))
	})
}

func TestForceDiscardsALostSandboxWithoutABoot(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{Workspace: "w"})
		n.loseVM(id)
		must(n.Terminate(n.ctx, id, api.TerminateRequest{Force: true}))
		require.Empty(t, n.committed())
		require.Zero(t, n.count("boot"))
		n.requireNoLeaks()
	})
}

func TestTheConsoleOfAGuestWithSecretsStaysOutOfItsRecord(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{Workspace: "w", Secrets: map[string]api.Secret{"TOKEN": {Value: "a made-up value"}}})
		n.setCommitsKillGuests(true)
		requireCode(t, api.CodeCommitFailed, errorOf(n.Terminate(n.ctx, id, api.TerminateRequest{})))
		require.Contains(t, n.find(id).Describe().Reason, consoleText)
		require.NotContains(t, string(must(os.ReadFile(filepath.Join(n.find(id).Dir, registry.RecordFile)))), consoleText)
		must(n.Resume(n.ctx, id, discardMemory))
		require.True(t, n.machine(id).hasSecrets.Load())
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
		requireCode(t, api.CodeNotFound, errorOf(n.Create(n.ctx, api.CreateRequest{Name: "main", Pool: "mistyped"})))
		require.Equal(t, "old", n.disk("main"))
		n.createWith("new", api.CreateRequest{Name: "main"})
		n.restart(func() {})
		require.Equal(t, "new", n.disk("main"))
		require.Equal(t, "old", n.disk(old))
	})
}

func TestLostSandboxesStayWithinTheirSpace(t *testing.T) {
	roomFor := func(o *Options) { o.Retention.Space = 2.5 * (1 << 20) }
	// loseAll loses a sandbox of each size in MiB, in turn. Each has a workspace that is named after its place in the list.
	loseAll := func(n *node, sizes ...int) (ids []string) {
		for i, size := range sizes {
			ids = append(ids, n.createWith(strings.Repeat("x", size<<20), api.CreateRequest{Workspace: fmt.Sprint(i)}))
			n.loseVM(ids[i])
			wait(time.Second)
		}
		return ids
	}
	kept := func(n *node, ids []string) (places []int) {
		for i, id := range ids {
			if n.phase(id) != lifecycle.Ended {
				places = append(places, i)
			}
		}
		return places
	}
	t.Run("the first to be lost is ended, after an hour and whatever restarts there are", func(t *testing.T) {
		onNode(t, roomFor, func(t *testing.T, n *node) {
			ids := loseAll(n, 1, 1, 1)
			n.restart(func() {})
			wait(59 * time.Minute)
			require.Equal(t, []int{0, 1, 2}, kept(n, ids))
			wait(time.Minute)
			require.Equal(t, []int{1, 2}, kept(n, ids))
			require.Len(t, n.head("0"), 1<<20)
		})
	})
	t.Run("a sandbox that is too large by itself goes alone", func(t *testing.T) {
		onNode(t, roomFor, func(t *testing.T, n *node) {
			ids := loseAll(n, 1, 1, 3)
			wait(2 * time.Hour)
			require.Equal(t, []int{0, 1}, kept(n, ids))
		})
	})
	t.Run("a resume makes room for the others", func(t *testing.T) {
		onNode(t, roomFor, func(t *testing.T, n *node) {
			ids := loseAll(n, 1, 1, 2)
			must(n.Resume(n.ctx, ids[2], discardMemory))
			wait(2 * time.Hour)
			require.Equal(t, []int{0, 1, 2}, kept(n, ids))
		})
	})
}
