package e2e

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/dirtree"
	oci "mitos.run/mitos/test/ocitest"
)

// ws is the name of the workspace that most tests use.
const ws = "work"

func (n *node) work() *client.Workspace { return n.Workspace(ws) }

// createBound returns a new sandbox that is bound to the workspace ws. It creates the workspace if need be.
func (n *node) createBound(outputs ...api.Output) *testSandbox {
	n.t.Helper()
	if _, err := n.CreateWorkspace(n.t.Context(), ws); !api.HasCode(err, api.CodeConflict) {
		require.NoError(n.t, err)
	}
	return n.create(api.CreateRequest{Image: "shell", Workspace: ws, Outputs: outputs})
}

func (b *testSandbox) commit(outputs ...api.Output) api.Commit {
	b.node.t.Helper()
	done, err := b.api().Commit(b.node.t.Context(), api.CommitRequest{Outputs: outputs})
	require.NoError(b.node.t, err)
	return done
}

func (b *testSandbox) discard() {
	b.node.t.Helper()
	_, err := b.api().Finish(b.node.t.Context(), api.TerminateRequest{Force: true})
	require.NoError(b.node.t, err)
}

func (n *node) history() []api.Revision {
	n.t.Helper()
	log, err := n.work().Log(n.t.Context())
	require.NoError(n.t, err)
	return log
}

// readTar maps each member of an archive to its content. With detail, it gives the member's type, mode, time, link target and digest instead.
func readTar(t *testing.T, archive io.Reader, detail bool) map[string]string {
	members := map[string]string{}
	for r := tar.NewReader(archive); ; {
		h, err := r.Next()
		if err == io.EOF { //nolint:errorlint // never wrapped
			return members
		}
		require.NoError(t, err)
		content, err := io.ReadAll(r)
		require.NoError(t, err)
		h.Name = strings.TrimSuffix(h.Name, "/")
		if detail {
			members[h.Name] = fmt.Sprintf("%c %o %d %q %s", h.Typeflag, h.Mode&0o777, h.ModTime.Round(time.Second).Unix(), h.Linkname, store.Sum(content))
		} else {
			members[h.Name] = strings.TrimSpace(string(content))
		}
	}
}

func (n *node) exported(revision string, detail bool) map[string]string {
	n.t.Helper()
	var archive bytes.Buffer
	require.NoError(n.t, n.work().Export(n.t.Context(), revision, &archive))
	return readTar(n.t, &archive, detail)
}

func (b *testSandbox) folder() map[string]string {
	b.node.t.Helper()
	var archive bytes.Buffer
	require.NoError(b.node.t, b.api().ReadArchive(b.node.t.Context(), api.WorkspaceDir, &archive))
	return readTar(b.node.t, &archive, true)
}

// After each batch of random changes, the revision must match the files in the guest.
func TestRandomEditsRoundTripThroughCommits(t *testing.T) {
	t.Parallel()
	n, random := newNode(t), rand.New(rand.NewPCG(1, 2))
	n.buildDockerfile("app", "FROM shell", "RUN mkdir -p a/b /opt/tree/deep; echo image > a/b/c; echo image > /opt/tree/deep/f; ln -s nowhere b")
	_, err := n.CreateWorkspace(t.Context(), ws)
	require.NoError(t, err)
	b := n.create(api.CreateRequest{Template: "app", Workspace: ws})
	name := func() string {
		parts := []string{"a", "b", "'c d'", `"$(printf '\377\n-')"`}
		return "./" + strings.Join([]string{parts[random.IntN(4)], parts[random.IntN(4)], parts[random.IntN(4)]}[:1+random.IntN(3)], "/")
	}
	edits := []string{
		"mkdir -p %s", "mkdir -p %s", "echo $RANDOM > %s", "echo $RANDOM >> %s", "rm -rf %s", "mv %s %s", "mv %s %s", "ln -s ../x %s", "ln %s %s",
		"chmod 750 %s", "touch -d 2001-02-03 %s", "head -c 400000 /dev/urandom > %s", "cp -a %s %s", "mv /opt/tree %s", "rm -rf %[1]s; mkdir %[1]s",
	}
	for round := range sized(24, 6) {
		script := ""
		for range 12 {
			edit := edits[random.IntN(len(edits))]
			script += fmt.Sprintf(edit, []any{name(), name()}[:max(strings.Count(edit, "%s"), 1)]...) + "\n"
		}
		b.sh(script + "true")
		switch round % 6 {
		case 2:
			b.commit(api.Output{Path: "a/b"}, api.Output{Path: "b"})
		case 3:
			parent := b
			b = b.fork(1)[0]
			parent.discard()
		}
		require.Equal(t, b.folder(), n.exported(b.commit().Revision.ID, true), "round %d, after:\n%s", round, script)
		if round%6 == 4 {
			want := b.folder()
			b.discard()
			b = n.create(api.CreateRequest{Template: "app", Workspace: ws})
			require.Equal(t, want, b.folder())
			require.True(t, b.commit().Unchanged)
		}
	}
}

func TestAgentACommitMissesNoWrite(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	_, err := n.CreateWorkspace(t.Context(), ws)
	require.NoError(t, err)
	b := n.create(api.CreateRequest{Workspace: ws})
	py := b.in(api.LanguagePython)
	py.eval("import mmap, os\nfor name in 'map', 'open', 'out': open(name, 'w').write('0')\nf = open('map', 'r+'); m = mmap.mmap(f.fileno(), 1); m[0] = 49; g = open('open', 'a'); 1")
	b.commit()
	b.commit()
	py.eval("m[0] = 50; g.write('1'); g.flush(); os.link('out', '/tmp/out'); open('/tmp/out', 'w').write('3')")
	require.Equal(t, map[string]string{"map": "2", "open": "01", "out": "3"}, n.exported(b.commit().Revision.ID, false))

	// When a folder is moved, the kernel reports an event for the folder, and none for the files in it.
	b.sh("mkdir dist; echo 1 > dist/a; sleep 0.1")
	b.commit()
	b.sh("mv dist /tmp/dist; mkdir dist; echo 2 > dist/a")
	require.Equal(t, "2", n.exported(b.commit(api.Output{Path: "dist"}).Revision.ID, false)["dist/a"])
	b.commit()
	b.sh("cd /; mv workspace aside; cp -a aside workspace; echo 3 > workspace/dist/a")
	require.Equal(t, "3", n.exported(b.commit().Revision.ID, false)["dist/a"])
	py.eval("os.chdir('/workspace')")

	// This makes so many file events that the kernel's queue overflows.
	py.eval("os.mkdir('/tmp/many')\nfor i in range(17000): os.close(os.open(f'/tmp/many/{i}', os.O_CREAT | os.O_WRONLY))\nopen('out', 'w').write('4')")
	require.Equal(t, "4", n.exported(b.commit().Revision.ID, false)["out"])

	checkpoint, err := b.api().Checkpoint(t.Context(), api.CheckpointRequest{Ephemeral: true})
	require.NoError(t, err)
	b.sh("echo later > later")
	b.commit()
	_, err = b.api().Rollback(t.Context(), api.RollbackRequest{Checkpoint: checkpoint.ID})
	require.NoError(t, err)
	require.Equal(t, []string{"later"}, b.commit(api.Output{Diff: true}).Revision.Diff.Removed)
}

func TestAgentAWriteDuringHydrationIsCommitted(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	first := n.createBound()
	first.sh("echo old > a; mkdir z; cd z; seq 1000 | xargs touch")
	first.terminate()
	b := n.shell()
	writer := b.start("cd /; until [ -e workspace/z ]; do :; done; echo new > workspace/a; echo new > workspace/b", false)
	_, err := b.api().Bind(t.Context(), api.BindRequest{Workspace: ws})
	require.NoError(t, err)
	b.finish(writer, "")
	committed := n.exported(b.commit().Revision.ID, false)
	require.Equal(t, []string{"new", "new"}, []string{committed["a"], committed["b"]})
}

func TestCLIWorkspaces(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	run := func(workspace, line string) string {
		return term.mitos("run", "--image", "shell", "--workspace", workspace, line)
	}
	term.try("run", "--workspace", "one", "true").requireFailure(t, api.CodeNotFound, "mitos ws create")
	term.mitos("ws", "create", "one")
	run("one", "echo 1 > kept; echo 1 > changed; echo 1 > removed; head -c 3000000 /dev/urandom > large; mkdir empty; ln -s /etc/passwd link; chmod 4755 kept")
	id := term.mitos("sandbox", "create", "--image", "shell", "--name", "box")
	term.mitos("ws", "bind", id, "one")
	term.try("ws", "bind", id, "one").requireFailure(t, api.CodeConflict, "second workspace")
	term.mitos("sandbox", "exec", id, "echo 2 > changed; rm removed; touch kept $(printf 'added\\377')")
	second := term.mitos("ws", "commit", id, "-m", "the second")
	assert.Equal(t, "+ \"added\\xff\"\n- removed\n~ changed", term.mitos("ws", "diff", "one", second))
	term.try("ws", "rm", "one").requireFailure(t, api.CodeConflict, id)
	require.Equal(t, second, term.mitos("sandbox", "terminate", id), "nothing has changed since")

	chunks := func() int64 { size, _ := dirtree.Size(filepath.Join(term.home.Store(), "chunks")); return size }
	before := chunks()
	forked := term.mitos("ws", "fork", "one", second[:9], "two")
	require.Equal(t, before, chunks())
	assert.Equal(t, "2 4755", run("two", "echo $(cat changed) $(stat -c %a kept)"))
	assert.Regexp(t, forked+` +\* +- +Committed +false +fromWorkspaceRevision:`+second, term.mitos("ws", "log", "two"))
	log := strings.Split(term.mitos("ws", "log", "one"), "\n")
	require.Regexp(t, second+` .*fromClaim:box .*the second`, log[1])
	term.mitos("ws", "revert", "one", strings.Fields(log[2])[0])
	assert.Equal(t, "1", run("one", "cat removed; head -c 3000000 /dev/urandom > own"))
	assert.Regexp(t, `one +rev-\w+ +4 +false`, term.mitos("ws", "ls"))

	term.mitos("ws", "rm", "one")
	require.InDelta(t, before, chunks(), 1<<20, "the chunks that only the removed workspace had are freed")
	term.mitos("ws", "export", "two", "out")
	term.try("ws", "export", "two", "out").requireFailure(t, api.CodeInvalidInput, "not empty")
	info, err := os.Stat(filepath.Join(term.dir, "out", "kept"))
	require.NoError(t, err)
	assert.Equal(t, "-rwxr-xr-x", info.Mode().String())
	term.mitos("ws", "import", "two", "out")
	assert.Equal(t, "~ kept", term.mitos("ws", "diff", "two"), "everything but the setuid bit survived the export and the import")
	assert.Contains(t, term.mitos("check"), " 0 problems")
}

func TestEngineBothCommitsOnOneParentAreKept(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	parent := n.createBound()
	parent.sh("mkdir dist src; echo 0 | tee dist/old dist/a src/a")
	base := parent.commit().Revision
	children := parent.fork(2)
	children[0].sh("rm dist/old src/a; echo first | tee dist/a src/b")
	children[1].sh("echo second > dist/a")
	first, err := children[0].api().Finish(t.Context(), api.TerminateRequest{CommitRequest: api.CommitRequest{Outputs: []api.Output{{Path: "/workspace/dist/"}, {Diff: true}}}})
	require.NoError(t, err)
	require.Equal(t, map[string]string{"dist": "", "dist/a": "first", "src": "", "src/a": "0"}, n.exported(api.Head, false))
	recorded, err := n.work().Revision(t.Context(), api.Head)
	require.NoError(t, err)
	require.Equal(t, &api.Diff{Added: []string{}, Removed: []string{"dist/old"}, Changed: []string{"dist/a"}}, recorded.Diff)

	second := children[1].commit()
	require.Equal(t, []any{true, false, base.ID, base.ID}, []any{first.Revision.Head, second.Revision.Head, first.Revision.Parent, second.Revision.Parent})
	require.Contains(t, second.Notice, first.Revision.ID)
	require.Equal(t, "second", n.exported(second.Revision.ID, false)["dist/a"])
	_, err = parent.api().Commit(t.Context(), api.CommitRequest{Outputs: []api.Output{{Path: "../etc"}}})
	requireCode(t, api.CodeInvalidInput, err)

	narrow := n.createBound(api.Output{Path: "dist"})
	narrow.sh("echo narrow | tee dist/a src/a")
	require.Equal(t, []string{"dist/a"}, narrow.commit(api.Output{Diff: true}).Revision.Diff.Changed, "the sandbox's own output paths still apply")
	narrow.discard()

	// A sandbox commits when it expires, even if it is paused.
	last := n.createBound()
	last.sh("echo expired > last")
	_, err = last.api().Pause(t.Context())
	require.NoError(t, err)
	_, err = last.api().SetTTL(t.Context(), 1)
	require.NoError(t, err)
	eventually(t, func(c *assert.CollectT) { assert.NotContains(c, n.ids(), last.ID) })
	require.Equal(t, "expired", n.exported(api.Head, false)["last"])
}

func TestAResumableHeadRestoresItsProcesses(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	_, err := n.CreateWorkspace(t.Context(), ws)
	require.NoError(t, err)
	b := n.create(api.CreateRequest{Image: "shell", Workspace: ws, Secrets: map[string]api.Secret{"TOKEN": {Value: "hunter2hunter2"}}})
	b.sh("echo saved > file; httpd")
	done, err := b.api().Finish(t.Context(), api.TerminateRequest{CommitRequest: api.CommitRequest{Resumable: true}})
	require.NoError(t, err)
	require.True(t, done.Revision.Resumable)
	_, err = n.work().Fork(t.Context(), api.Head, "other")
	require.NoError(t, err)
	require.NoError(t, n.work().Remove(t.Context()))
	n.restart(syscall.SIGKILL)

	request := api.CreateRequest{Workspace: "other"}
	_, err = n.Create(t.Context(), request)
	requireCode(t, api.CodeSecretInheritanceDenied, err)
	request.AllowSecretInheritance = true
	resumed := n.create(request)
	require.Equal(t, "saved", resumed.sh("wget -qO- 127.0.0.1/file"))
	require.True(t, resumed.commit().Unchanged)

	manifests, _ := filepath.Glob(filepath.Join(n.Home.Checkpoints(), "*", "manifest.json"))
	editJSON(t, manifests[0], func(m map[string]any) { m["platform"].(map[string]any)["cpu"] = "another" })
	plain := n.create(request)
	require.Contains(t, plain.Notice, "another")
	require.Equal(t, []string{"shell", "saved"}, []string{plain.Image, plain.sh("cat file; ! pidof httpd && [ -z $TOKEN ]")})

	n.terminateAll()
	require.NoError(t, n.Workspace("other").Remove(t.Context()))
	require.Empty(t, names(n.Home.Checkpoints()))
}

func TestHTTPOrgsHaveTheirOwnWorkspaces(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, serverToken)
	_, acme := n.createKey(`{"org": "acme"}`)
	_, rival := n.createKey(`{"org": "rival"}`)
	n.expect(201, acme, "POST /v1/workspaces", `{"name": "work"}`)
	require.Contains(t, n.expect(200, acme, "POST /v1/workspaces/work/revisions", string(oci.Tar(t, oci.File("private", 0o644, "x")))).body, `"workspace":"work"`)
	require.NotContains(t, n.expect(200, rival, "GET /v1/workspaces", "").body, "work\"")
	for _, name := range []string{"work", "work@acme"} {
		for _, route := range []string{"GET %s", "DELETE %s", "GET %s/revisions", "GET %s/revisions/head", "GET %s/revisions/head/diff", "GET %s/revisions/head/archive", "POST %s/revisions/head/push"} {
			n.expect(404, rival, fmt.Sprintf(route, "/v1/workspaces/"+name), "")
		}
		n.expect(404, rival, "POST /v1/workspaces/"+name+"/fork", `{"revision": "head", "into": "mine"}`)
		n.expect(404, rival, "POST /v1/sandboxes", `{"image": "shell", "workspace": "`+name+`"}`)
	}
	made := n.expect(201, acme, "POST /v1/sandboxes", `{"image": "shell", "workspace": "work", "outputs": ["private", {"diff": true}]}`)
	require.Equal(t, "work", made.json["workspace"])
	commit := "POST /v1/sandboxes/" + made.json["id"].(string) + "/commit"
	n.expect(200, made.json["token"].(string), commit, "")
	n.expect(403, made.json["token"].(string), commit, `{"outputs": [{"git": {"remote": "http://127.0.0.1:1/a"}}]}`)
	n.expect(400, acme, commit, `{"outputs": [{"git": {"remote": "git@127.0.0.1:a"}}]}`)
	require.Contains(t, n.expect(200, acme, commit, `{"outputs": [{"git": {"remote": "http://127.0.0.1:1/a"}}]}`).body, "private-network")
}
