package e2e

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/formats"
)

// The current daemon opens the state folder that each release left behind. No sample includes a guest's memory,
// so this also checks that a sandbox's files can be opened without its memory.
func TestEngineOpensWhatEachReleaseStored(t *testing.T) {
	t.Parallel()
	formats.Each(t, func(t *testing.T, release fs.FS) {
		facts, state := formats.FactsOf(t, release), newHome(t)
		// The state folder's marker file is a hard link into the seed folder, so it must not be overwritten.
		require.NoError(t, errors.Join(os.RemoveAll(state.Templates()), os.Remove(state.Mark())))
		formats.Unpack(t, release, "home", string(state))
		n := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state) })

		checked, err := n.Check(t.Context())
		require.NoError(t, err)
		require.Empty(t, checked.Problems)
		require.Equal(t, 1, checked.Templates)
		n.requireStoredKeys(facts)
		n.requireStoredWorkspace()
		n.requireStoredTemplates(release)
		n.requireStoredSnapshots(facts)
		require.NotContains(t, n.Log(), "cannot be read")
	})
}

func (n *node) requireStoredKeys(facts formats.Facts) {
	t := n.t
	identity, err := n.clientWith(facts.APIKey).WhoAmI(t.Context())
	require.NoError(t, err)
	require.Equal(t, api.KeyRequest{
		Org: "acme", Name: "test key", Email: "test@example.com", Scopes: []api.Scope{api.ScopeSandboxes},
		Quota: api.Quota{MaxSandboxes: 2, MaxMemory: "1Gi", RequestsPerMinute: 600},
	}, identity.Key.KeyRequest)
	_, err = n.clientWith(facts.RevokedKey).WhoAmI(t.Context())
	requireCode(t, api.CodeUnauthorized, err)
}

func (n *node) requireStoredWorkspace() {
	t, w := n.t, n.Workspace(formats.Name)
	log, err := w.Log(t.Context())
	require.NoError(t, err)
	require.Len(t, log, 2)
	head, err := w.Revision(t.Context(), api.Head)
	require.NoError(t, err)
	require.Equal(t, []string{log[0].ID, log[1].ID, "fromClaim:" + formats.Name, "committed"}, []string{head.ID, head.Parent, head.Lineage, head.Message})
	require.Equal(t, &api.Diff{Added: []string{}, Removed: []string{"dir/empty"}, Changed: []string{"a.txt"}}, head.Diff)

	committed := slices.Delete(formats.Imported(), 2, 3)
	committed[0].Content = "committed"
	for revision, want := range map[string][]formats.File{head.Parent: formats.Imported(), head.ID: committed} {
		var packed bytes.Buffer
		require.NoError(t, w.Export(t.Context(), revision, &packed))
		files, times := formats.Entries(t, &packed)
		require.Equal(t, want, files)
		require.True(t, times[len(times)-1].Equal(formats.Modified()))
	}
}

// requireFiles checks files through the file API, because the samples' image has no working shell.
func (b *testSandbox) requireFiles(want map[string]string) {
	for path, content := range want {
		var got strings.Builder
		require.NoError(b.node.t, b.api().ReadFile(b.node.t.Context(), path, &got))
		require.Equal(b.node.t, content, got.String(), path)
	}
}

func (n *node) requireStoredTemplates(release fs.FS) {
	t := n.t
	pool, err := n.Pool(t.Context(), formats.Name)
	require.NoError(t, err)
	require.Equal(t, api.PoolSpec{Template: formats.Name, PoolSize: api.PoolSize{Autoscale: &api.Autoscale{CooldownSeconds: new(7)}}}, pool.PoolSpec)
	_, err = n.PullTemplate(t.Context(), api.PullRequest{Ref: formats.ServeRegistry(t, release), Name: "pulled"})
	require.NoError(t, err)
	for _, request := range []api.CreateRequest{{Pool: formats.Name}, {Template: "pulled"}} {
		b := n.create(request)
		b.requireFiles(map[string]string{"/built": "by a step"})
		require.Equal(t, []api.Quantity{"128Mi", "32Mi", "16Mi"}, []api.Quantity{b.Memory, b.Disk, b.Volumes[0].Size})
		b.terminate()
	}
}

func (n *node) requireStoredSnapshots(facts formats.Facts) {
	t, boot := n.t, api.ResumeRequest{DiscardMemory: true}
	files := func(written string) map[string]string {
		return map[string]string{"/built": "by a step", "a.txt": "committed", "link": formats.Imported()[3].Content, "/scratch": written, "/data/volume": written}
	}
	paused, err := n.clientWith(facts.SandboxToken).Sandbox(formats.Name).Get(t.Context())
	require.NoError(t, err)
	require.Equal(t, []any{facts.Sandbox, api.PhasePaused, formats.Name, api.Metadata{"note": "kept"}, []string{"BROKERED"}},
		[]any{paused.ID, paused.Phase, paused.Workspace, paused.Metadata, paused.Secrets})
	b := &testSandbox{paused, n}

	checkpoints, err := b.api().Checkpoints(t.Context())
	require.NoError(t, err)
	require.Len(t, checkpoints, 2)
	require.Equal(t, []api.Metadata{{"note": "kept"}, {"e2b.mitos.run/name": "noted"}}, []api.Metadata{checkpoints[0].Metadata, checkpoints[1].Metadata})

	_, err = b.api().Resume(t.Context(), api.ResumeRequest{})
	requireCode(t, api.CodeIncompatibleSnapshot, err)
	_, err = b.api().Resume(t.Context(), boot)
	require.NoError(t, err)
	b.requireFiles(files("paused"))
	network, err := b.api().Network(t.Context())
	require.NoError(t, err)
	require.Subset(t, network.Allow, []string{"template.example"})

	for _, checkpoint := range []string{facts.Checkpoint, facts.RawCheckpoint} {
		_, err = b.api().Rollback(t.Context(), api.RollbackRequest{Checkpoint: checkpoint, ResumeRequest: boot})
		require.NoError(t, err)
		b.requireFiles(files("checkpointed"))
	}
}
