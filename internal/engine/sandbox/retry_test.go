package sandbox

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

func TestARepeatedCreateGetsTheSameSandboxAndToken(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.restoreTime = time.Second
		request := api.CreateRequest{Name: "main", IdempotencyKey: "key"}
		first := make(chan api.Sandbox)
		go func() { first <- must(n.Create(n.ctx, request)) }()
		wait(time.Second / 2)
		during := must(n.Create(n.ctx, request))
		require.Equal(t, <-first, during)
		n.restart(func() {})
		require.Equal(t, during, must(n.Create(n.ctx, request)))

		request.Name = "other"
		requireCode(t, api.CodeConflict, errorOf(n.Create(n.ctx, request)))
		otherKey := service.As(n.ctx, service.Caller{Key: "another API key"})
		require.NotEqual(t, during.ID, must(n.Create(otherKey, request)).ID)
	})
}

func TestARepeatedForkGetsTheSameChildrenAfterItsParentHasEnded(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		parent := n.createWith("work", api.CreateRequest{Name: "main"})
		request := api.ForkRequest{Replicas: new(8), IdempotencyKey: "key"}
		first := must(n.Fork(n.ctx, "main", request))
		must(n.Terminate(n.ctx, parent, api.TerminateRequest{}))
		for range 2 {
			require.Equal(t, first, must(n.Fork(n.ctx, parent, request)))
			require.Equal(t, first, must(n.Fork(n.ctx, "main", request)))
			n.restart(func() {})
		}
		requireCode(t, api.CodeNotFound, errorOf(n.Fork(n.ctx, parent, api.ForkRequest{Replicas: new(8), IdempotencyKey: "another"})))
	})
}

func TestARepeatWaitsForAForkWhoseParentHasEndedMeanwhile(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		parent := n.createWith("work", api.CreateRequest{})
		n.restoreTime = time.Second
		request := api.ForkRequest{Replicas: new(2), IdempotencyKey: "key"}
		first := make(chan api.ForkResult)
		go func() { first <- must(n.Fork(n.ctx, parent, request)) }()
		wait(time.Second / 2)
		must(n.Terminate(n.ctx, parent, api.TerminateRequest{}))
		repeat := must(n.Fork(n.ctx, parent, request))
		require.Equal(t, <-first, repeat)
	})
}

func TestAnotherOrgCanNeitherForkASandboxNorRepeatItsFork(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		stranger := service.As(n.ctx, service.Caller{Org: "b"})
		n.ctx = service.As(n.ctx, service.Caller{Org: "a"})
		parent, request := n.createWith("work", api.CreateRequest{}), api.ForkRequest{IdempotencyKey: "key"}
		requireCode(t, api.CodeNotFound, errorOf(n.Fork(stranger, parent, request)))
		must(n.Fork(n.ctx, parent, request))
		must(n.Terminate(n.ctx, parent, api.TerminateRequest{}))
		requireCode(t, api.CodeNotFound, errorOf(n.Fork(stranger, parent, request)))
	})
}

func TestAFailedForkLeavesNoChildAndCanBeRepeated(t *testing.T) {
	for _, step := range []string{"snapshot", "restore", "load", "write record"} {
		onNode(t, nil, func(t *testing.T, n *node) {
			parent, request := n.createWith("work", api.CreateRequest{}), api.ForkRequest{Replicas: new(4), IdempotencyKey: "key"}
			n.fail(step, errors.New("the disk is full"))
			require.Error(t, errorOf(n.Fork(n.ctx, parent, request)), step)
			require.Len(t, n.registry.All(), 1)
			n.requireNoLeaks()
			n.fail(step, nil)
			require.Len(t, must(n.Fork(n.ctx, parent, request)).Sandboxes, 4)
		})
	}
}

func TestAnEnvironmentThatLeavesNoRoomForACommandIsRefused(t *testing.T) {
	env := func(names string) map[string]string {
		variables := map[string]string{}
		for _, name := range names {
			variables[string(name)] = strings.Repeat("x", 100<<10)
		}
		return variables
	}
	onNode(t, nil, func(t *testing.T, n *node) {
		require.Contains(t, requireCode(t, api.CodeInvalidInput, errorOf(n.Create(n.ctx, api.CreateRequest{Env: env("ABCDEF")}))).Cause, "511 KiB")
		// A checkpoint's variables add to the request's.
		from := must(n.Checkpoint(n.ctx, n.createWith("work", api.CreateRequest{Env: env("ABCDE")}), api.CheckpointRequest{}))
		requireCode(t, api.CodeInvalidInput, errorOf(n.Create(n.ctx, api.CreateRequest{Snapshot: from.ID, Env: env("F")})))
		must(n.Create(n.ctx, api.CreateRequest{Snapshot: from.ID, Env: env("E")}))
		n.requireNoLeaks()
	})
}

func TestACallerThatHangsUpLeavesNoSandbox(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.restoreTime = time.Minute
		ctx, cancel := context.WithTimeout(n.ctx, time.Second)
		defer cancel()
		require.Error(t, errorOf(n.Create(ctx, api.CreateRequest{})))
		require.Empty(t, n.registry.All())
		n.requireNoLeaks()
	})
}

func TestChildrenKeepWhatTheyInheritIfTheirParentEndsDuringTheFork(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		parent := n.createWith("work", api.CreateRequest{Workspace: "w"})
		must(n.Checkpoint(n.ctx, parent, api.CheckpointRequest{Ephemeral: true}))
		n.restoreTime = time.Minute
		forked := make(chan api.ForkResult)
		go func() { forked <- must(n.Fork(n.ctx, parent, api.ForkRequest{})) }()
		wait(time.Second)
		must(n.Terminate(n.ctx, parent, api.TerminateRequest{}))
		requireCode(t, api.CodeConflict, n.IfWorkspaceUnbound("w", noEffect))
		must(n.Rollback(n.ctx, (<-forked).Sandboxes[0].ID, api.RollbackRequest{}))
	})
}
