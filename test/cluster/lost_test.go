//go:build cluster

package cluster

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// lose ends a sandbox's VM by deleting its husk, once the guest has flushed its files.
func (s *space) lose(sandbox string) {
	s.t.Helper()
	s.sh(sandbox, "sync")
	s.await("sandbox/"+sandbox, ".status.phase", "Ready")
	s.kubectl("delete", "pod", s.field("sandbox/"+sandbox, ".status.husk"))
}

func (s *space) loseAndAwait(sandbox string) {
	s.t.Helper()
	s.lose(sandbox)
	s.await("sandbox/"+sandbox, ".status.phase", "Lost")
}

func TestALostSandboxKeepsItsWork(t *testing.T) {
	s, ctx, boot := newSpace(t), t.Context(), api.ResumeRequest{DiscardMemory: true}
	s.apply(object("SandboxPool", "p", shellPool+", replicas: 0, "+on(cluster.Nodes[0].Name)), object("Workspace", "w", ""),
		object("SandboxClaim", "again", "poolRef: {name: p}, workspaceRef: {name: w}, onLoss: Repend"), object("SandboxClaim", "plain", "poolRef: {name: p}"))
	s.awaitReady("sandboxclaim/again", "sandboxclaim/plain")

	t.Log("a repended claim starts from the lost VM's last commit, even if its node is being drained")
	s.sh("again", "echo uncommitted > work")
	s.cluster("cordon", cluster.Nodes[0].Name)
	defer s.cluster("uncordon", cluster.Nodes[0].Name)
	s.lose("again")
	s.await("sandboxclaim/again", ".status.repends", "1")
	s.cluster("uncordon", cluster.Nodes[0].Name)
	s.awaitReady("sandboxclaim/again")
	assert.Equal(t, "uncommitted", s.sh("again", "cat work"))
	s.kubectl("delete", "sandboxclaim/again")
	s.awaitGone("sandbox/again")

	t.Log("a rollback makes a lost claim ready again, in a new husk")
	stillThere := s.mark("plain")
	_, err := s.Sandbox("plain").Checkpoint(ctx, api.CheckpointRequest{})
	require.NoError(t, err)
	s.loseAndAwait("plain")
	assert.Contains(t, s.field("sandbox/plain", message), "resume --discard-memory plain")
	_, err = s.Sandbox("plain").Rollback(ctx, api.RollbackRequest{})
	require.NoError(t, err)
	s.awaitReady("sandboxclaim/plain")
	stillThere()
	assert.Empty(t, s.field("sandboxclaim/plain", ".status.finishedAt"))

	t.Log("a lost claim that is terminated says so")
	s.loseAndAwait("plain")
	require.NoError(t, s.Sandbox("plain").Terminate(ctx))
	s.await("sandboxclaim/plain", ".status.phase", "Terminated")

	t.Log("a lost sandbox keeps its workspace, and gives up its name and its place in the quota")
	key, err := s.CreateKey(ctx, api.KeyRequest{Quota: api.Quota{MaxSandboxes: 1}})
	require.NoError(t, err)
	keyed := connect(t, client.Options{URL: s.gateway(), Token: key.Token})
	first, err := keyed.Create(ctx, api.CreateRequest{Pool: "p", Name: "web", Workspace: "w"})
	require.NoError(t, err)
	s.sh("web", "echo first > work")
	s.loseAndAwait("web")
	assert.Contains(t, requireCode(t, api.CodeConflict, s.Workspace("w").Remove(ctx)), "web")
	second, err := keyed.Create(ctx, api.CreateRequest{Pool: "p", Name: "web"})
	require.NoError(t, err)
	assert.NotEqual(t, first.ID, second.ID)
	described, err := s.Sandbox(first.ID).Get(ctx)
	require.NoError(t, err)
	assert.Equal(t, api.PhaseLost, described.Phase)
	assert.Empty(t, described.Name)
	_, err = keyed.Sandbox(first.ID).Resume(ctx, boot)
	requireCode(t, api.CodeQuotaExceeded, err)

	t.Log("it boots from its disks, with its old token")
	require.NoError(t, keyed.Sandbox("web").Terminate(ctx))
	_, err = keyed.Sandbox(first.ID).Resume(ctx, boot)
	require.NoError(t, err)
	s.awaitReady("sandbox/" + first.ID)
	assert.Equal(t, "first", s.run("kubectl-mitos", "exec", first.ID, "--", "cat", "work"))
	s.requireNoLeak()

	t.Log("its last commit reaches the workspace")
	s.loseAndAwait(first.ID)
	done, err := s.Sandbox(first.ID).Finish(ctx, api.TerminateRequest{})
	require.NoError(t, err)
	assert.Contains(t, done.Notice, "from its disk")
	s.await("workspace/w", ".status.head", done.Revision.ID)
}

func TestARepeatedRequestOutlivesItsSource(t *testing.T) {
	s, other, ctx := newSpace(t), newSpace(t), t.Context()
	s.apply(object("SandboxPool", "p", shellPool+", mode: Direct, replicas: 0"))
	s.awaitReady("sandboxpool/p")
	parent, err := s.Create(ctx, api.CreateRequest{Pool: "p", Name: "parent"})
	require.NoError(t, err)
	checkpoint, err := s.Sandbox("parent").Checkpoint(ctx, api.CheckpointRequest{})
	require.NoError(t, err)

	fork := api.ForkRequest{IdempotencyKey: "the fork"}
	forked, err := s.Sandbox("parent").Fork(ctx, fork)
	require.NoError(t, err)
	require.NoError(t, s.Sandbox("parent").Terminate(ctx))
	s.awaitGone("sandbox/parent")
	for _, id := range []string{"parent", parent.ID} {
		repeated, err := s.Sandbox(id).Fork(ctx, fork)
		require.NoError(t, err)
		require.Len(t, repeated.Sandboxes, 1)
		assert.Equal(t, forked.Sandboxes[0].Token, repeated.Sandboxes[0].Token)
		_, err = other.Sandbox(id).Fork(ctx, fork)
		requireCode(t, api.CodeNotFound, err)
		_, err = s.Sandbox(id).Fork(ctx, api.ForkRequest{IdempotencyKey: "another fork"})
		requireCode(t, api.CodeNotFound, err)
	}

	create := api.CreateRequest{Snapshot: checkpoint.ID, IdempotencyKey: "the create"}
	created, err := s.Create(ctx, create)
	require.NoError(t, err)
	require.NoError(t, s.RemoveCheckpoint(ctx, checkpoint.ID))
	repeated, err := s.Create(ctx, create)
	require.NoError(t, err)
	assert.Equal(t, created.Token, repeated.Token)
	_, err = other.Create(ctx, create)
	requireCode(t, api.CodeNotFound, err)
}
