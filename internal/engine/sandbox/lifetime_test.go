package sandbox

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
)

func TestATTLEndsASandboxOnTimeAndCommitsItsWorkspace(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{TTLSeconds: 60, Workspace: "w"})
		wait(time.Minute - time.Nanosecond)
		require.Equal(t, lifecycle.Running, n.phase(id))
		wait(time.Nanosecond)
		require.Equal(t, lifecycle.Ended, n.phase(id))
		require.Equal(t, "work", n.head("w"))
		require.Equal(t, "its TTL ran out", must(n.Fate(n.ctx, id)))
		n.requireNoLeaks()
	})
}

func TestAnAcknowledgedExtensionHolds(t *testing.T) {
	for _, request := range []api.CreateRequest{{TTLSeconds: 60}, {TTLSeconds: 60, Workspace: "w"}, {TTLSeconds: 60, PauseOnExpiry: true}} {
		onNode(t, nil, func(t *testing.T, n *node) {
			id := n.createWith("work", request)
			must(n.SetTTL(n.ctx, id, 600))
			// This is a timer that fired just before the extension, and whose goroutine runs only now.
			require.NoError(t, n.expire(n.ctx, id))
			require.Equal(t, lifecycle.Running, n.phase(id))

			for range 50 {
				id := n.createWith("work", request)
				time.Sleep(time.Minute)
				_, err := n.SetTTL(n.ctx, id, 1)
				wait(0)
				if err == nil {
					require.NotEqual(t, lifecycle.Ended, n.phase(id))
				} else {
					requireCode(t, api.CodeNotFound, err)
				}
			}
		})
	}
}

func TestATTLThatRanOutWhileNoDaemonRanActsAtTheStart(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		ended, paused := n.createWith("a", api.CreateRequest{TTLSeconds: 60}), n.createWith("b", api.CreateRequest{TTLSeconds: 60, PauseOnExpiry: true})
		n.restart(func() { wait(time.Hour) })
		require.Equal(t, lifecycle.Ended, n.phase(ended))
		require.Equal(t, lifecycle.Paused, n.phase(paused))
	})
}

func TestAPauseAtExpiryIsTriedAgain(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{TTLSeconds: 60, PauseOnExpiry: true})
		n.fail("snapshot", errors.New("the disk is full"))
		wait(time.Minute)
		require.Equal(t, lifecycle.Running, n.phase(id))
		n.fail("snapshot", nil)
		wait(time.Minute)
		require.Equal(t, lifecycle.Paused, n.phase(id))
		n.requireNoLeaks()
	})
}

func TestASandboxWhoseLastCommitFailsIsPausedAndTriedAgain(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{TTLSeconds: 60, Workspace: "w"})
		n.fail("commit", errors.New("the store is down"))
		wait(time.Hour)
		require.Equal(t, lifecycle.Paused, n.phase(id))
		require.Contains(t, n.find(id).Describe().Reason, "the store is down")
		n.fail("commit", nil)
		wait(commitRetry)
		require.Equal(t, lifecycle.Ended, n.phase(id))
		require.Equal(t, "work", n.head("w"))
	})
}

func idleAfter(seconds int64, onIdle string) api.CreateRequest {
	return api.CreateRequest{Idleness: api.Idleness{IdleTimeoutSeconds: seconds, OnIdle: onIdle}}
}

func TestAnIdleSandboxIsPausedAndTheNextRequestResumesIt(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", idleAfter(60, ""))
		wait(59 * time.Second)
		require.NoError(t, n.write(id, "more"))
		wait(59 * time.Second)
		require.Equal(t, lifecycle.Running, n.phase(id))
		wait(time.Second)
		require.Equal(t, lifecycle.IdlePaused, n.phase(id))

		n.restart(func() {})
		require.NoError(t, n.write(id, "again"))
		wait(time.Minute)
		must(n.Pause(n.ctx, id))
		requireCode(t, api.CodeSandboxPaused, n.write(id, "never"))
	})
}

func TestAnOpenRequestKeepsASandboxFromBeingIdle(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", idleAfter(60, api.OnIdleTerminate))
		stream, hangUp := context.WithCancel(n.ctx)
		must(n.Guest(stream, id))
		wait(day)
		require.Equal(t, lifecycle.Running, n.phase(id))
		hangUp()
		wait(time.Minute)
		require.Equal(t, lifecycle.Ended, n.phase(id))
	})
}

func TestARequestDuringAnIdlePauseWaitsAndIsServed(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.snapshotTime = 10 * time.Second
		id := n.createWith("work", idleAfter(60, ""))
		wait(65 * time.Second)
		require.Equal(t, lifecycle.Idling, n.phase(id))
		require.NoError(t, n.write(id, "more"))
		require.Equal(t, "more", n.disk(id))
		n.requireNoLeaks()
	})
}

func TestATerminationDoesNotWaitForAPauseAndLeavesNothingOfIt(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.snapshotTime = time.Hour
		id := n.createWith("work", api.CreateRequest{})
		pausing := make(chan error)
		go func() { pausing <- errorOf(n.Pause(n.ctx, id)) }()
		wait(time.Second)
		began := time.Now()
		must(n.Terminate(n.ctx, id, api.TerminateRequest{}))
		require.Zero(t, time.Since(began))
		require.Error(t, <-pausing)
		n.requireNoLeaks()
	})
}

func TestAResumeThatCannotBeMadeDurableLeavesTheSandboxPaused(t *testing.T) {
	for _, step := range []string{"restore", "flush", "write record"} {
		onNode(t, nil, func(t *testing.T, n *node) {
			id := n.createWith("work", api.CreateRequest{})
			must(n.Pause(n.ctx, id))
			n.fail(step, errors.New("the disk is full"))
			require.Error(t, errorOf(n.Resume(n.ctx, id, api.ResumeRequest{})), step)
			require.Equal(t, lifecycle.Paused, n.phase(id))
			require.Equal(t, "work", n.disk(id))
			n.requireNoLeaks()
		})
	}
}

func TestPausesAndResumesStoreTheirRecordsDurably(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.pauseAndResume(n.createWith("work", api.CreateRequest{}))
		require.Equal(t, 2, n.count("durable write"))
	})
}

func TestAnIdleTimerThatFiresAsARequestArrivesDoesNothing(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", idleAfter(60, api.OnIdleTerminate))
		require.NoError(t, n.actOnIdleness(n.ctx, id))
		require.Equal(t, lifecycle.Running, n.phase(id))
	})
}

func TestAPausedSandboxWhoseMemoryCannotResumeIsBootedForItsLastCommit(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{Workspace: "w"})
		must(n.Pause(n.ctx, id))
		n.fail("restore", api.NewError(api.CodeIncompatibleSnapshot, "the CPU has changed", "", ""))
		must(n.Terminate(n.ctx, id, api.TerminateRequest{}))
		require.Equal(t, "work", n.head("w"))
	})
}

func TestASandboxThatIsKeptAfterItsCommandIsNotEndedByARestart(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		id := n.createWith("work", api.CreateRequest{Workspace: "w"})
		n.fail("commit", errors.New("the store is down"))
		requireCode(t, api.CodeCommitFailed, n.run(id, api.StreamRequest{Terminate: true}))
		n.restart(func() { n.fail("commit", nil) })
		require.Equal(t, lifecycle.Paused, n.phase(id))
	})
}
