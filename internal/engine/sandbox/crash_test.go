package sandbox

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
)

func TestACrashAtEachStep(t *testing.T) {
	pause := func(m *model, id string) { m.perform(m.opPause(id), -1) }
	lose := func(m *model, id string) { m.killVMM(id) }
	fillPool := func(m *model, _ string) { m.passTime(time.Second / 2) }
	create := func(m *model, _ string) operation {
		return m.opCreate(api.CreateRequest{Name: "second", Workspace: "w"})
	}
	fork := func(m *model, id string) operation { return m.opFork(id, 8) }

	for name, test := range map[string]struct {
		workspace string
		prepare   func(m *model, id string)
		operation func(m *model, id string) operation
	}{
		"cold create":                 {operation: create},
		"warm create":                 {prepare: fillPool, operation: create},
		"fork":                        {operation: fork},
		"fork of a paused sandbox":    {prepare: pause, operation: fork},
		"pause":                       {operation: (*model).opPause},
		"resume":                      {prepare: pause, operation: (*model).opResume},
		"boot of a lost sandbox":      {prepare: lose, operation: (*model).opResume},
		"checkpoint":                  {operation: (*model).opCheckpoint},
		"rollback":                    {operation: (*model).opRollback},
		"rollback of a lost sandbox":  {prepare: lose, operation: (*model).opRollback},
		"terminate":                   {operation: (*model).opTerminate},
		"terminate, committing":       {workspace: "w", operation: (*model).opTerminate},
		"terminate a paused sandbox":  {workspace: "w", prepare: pause, operation: (*model).opTerminate},
		"terminate a lost sandbox":    {workspace: "w", prepare: lose, operation: (*model).opTerminate},
		"discard a lost sandbox disk": {prepare: lose, operation: (*model).opTerminate},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			steps := 0
			for crashed := true; crashed; steps++ {
				onModel(t, func(_ *testing.T, m *model) {
					m.perform(m.opCreate(api.CreateRequest{Workspace: test.workspace}), -1)
					id := m.newest()
					m.perform(m.opCheckpoint(id), -1)
					m.perform(m.opWrite(id), -1)
					if test.prepare != nil {
						test.prepare(m, id)
					}
					crashed = m.perform(test.operation(m, id), steps)
				})
			}
			require.Greater(t, steps, 4)
		})
	}
}

// eachCrash calls check with what is left by a crash at each step of an action. Prepare returns the action.
func eachCrash(t *testing.T, prepare func(n *node) (action func(), check func())) {
	steps := 0
	for crashed := true; crashed; steps++ {
		onNode(t, nil, func(_ *testing.T, n *node) {
			action, check := prepare(n)
			afterCrash := n.crashDuring(steps, action)
			if crashed = afterCrash != nil; crashed {
				n.restart(func() { n.world = afterCrash })
			}
			check()
			n.requireNoLeaks()
		})
	}
	require.Greater(t, steps, 4)
}

func TestACrashWhileAnUnfinishedForkIsUndoneStillUndoesAllOfIt(t *testing.T) {
	eachCrash(t, func(n *node) (action, check func()) {
		parent := n.createWith("work", api.CreateRequest{})
		n.crashWithRecords(4, func() { n.forkAndTerminate(parent, 3) })
		return n.start, func() { require.Len(n.t, n.registry.All(), 1) }
	})
}

func TestACrashWhileATTLPausesASandboxKeepsThePause(t *testing.T) {
	eachCrash(t, func(n *node) (action, check func()) {
		id := n.createWith("work", api.CreateRequest{TTLSeconds: 60, PauseOnExpiry: true})
		return func() { wait(time.Minute) }, func() {
			require.Equal(n.t, lifecycle.Paused, n.phase(id))
			require.Zero(n.t, n.find(id).ExpiresAt)
			require.Equal(n.t, "work", n.disk(id))
		}
	})
}

func TestACrashWhileALostSandboxIsEndedStillCommitsAndEndsIt(t *testing.T) {
	eachCrash(t, func(n *node) (action, check func()) {
		id := n.createWith("work", api.CreateRequest{Workspace: "w"})
		n.loseVM(id)
		return func() { wait(day) }, func() {
			require.Equal(n.t, lifecycle.Ended, n.phase(id))
			require.Equal(n.t, "work", n.head("w"))
		}
	})
}

func TestASandboxThatWasToEndWithItsCommandEndsAfterACrash(t *testing.T) {
	for _, workspace := range []string{"", "w"} {
		onNode(t, nil, func(t *testing.T, n *node) {
			id := n.createWith("before", api.CreateRequest{Workspace: workspace})
			request := api.StreamRequest{Terminate: true}
			request.Command = "after"
			// The steps are the two sides of the record's write, and then the two sides of the command.
			afterCrash := n.crashDuring(3, func() { require.NoError(t, n.run(id, request)) })
			n.restart(func() { n.world = afterCrash })
			require.Equal(t, lifecycle.Ended, n.phase(id))
			if workspace != "" {
				require.Equal(t, "after", n.head(workspace))
			}
			n.requireNoLeaks()
		})
	}
}

func TestACrashInACommitLeavesTheNextCommitOnTheHead(t *testing.T) {
	eachCrash(t, func(n *node) (action, check func()) {
		id := n.createWith("work", api.CreateRequest{Workspace: "w"})
		commit := func() api.Commit { return must(n.Commit(n.ctx, id, api.CommitRequest{})) }
		return func() { commit() }, func() {
			head := n.heads["w"]
			require.Equal(n.t, head, commit().Revision.Parent)
		}
	})
}

func TestACrashWhileAFailedForkIsUndoneLeavesNoChild(t *testing.T) {
	eachCrash(t, func(n *node) (action, check func()) {
		parent := n.createWith("work", api.CreateRequest{})
		// The fourth write is the last, which marks the fork as finished.
		n.failAfter("write record", 3)
		fork := func() { require.Error(n.t, errorOf(n.Fork(n.ctx, parent, api.ForkRequest{Replicas: new(3)}))) }
		return fork, func() { require.Len(n.t, n.registry.All(), 1) }
	})
}
