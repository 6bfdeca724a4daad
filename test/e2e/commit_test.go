package e2e

// These tests cover commits that fail or are interrupted, and pushes to git.

import (
	"context"
	"fmt"
	"net/http"
	"net/http/cgi"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/test/testbed"
)

// newS3Node starts a node that keeps its workspaces in S3. Each request to S3 goes to intercept, which calls pass to forward it.
func newS3Node(t *testing.T, intercept func(w http.ResponseWriter, r *http.Request, pass func())) *node {
	location, env := testbed.S3(t)
	s3, err := url.Parse(env["AWS_ENDPOINT_URL_S3"])
	require.NoError(t, err)
	proxy := httputil.NewSingleHostReverseProxy(s3)
	proxy.ErrorHandler = func(http.ResponseWriter, *http.Request, error) {}
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { intercept(w, r, func() { proxy.ServeHTTP(w, r) }) }))
	t.Cleanup(front.Close)
	env["AWS_ENDPOINT_URL_S3"] = front.URL
	return newNodeWithStore(t, location, env)
}

func newNodeWithStore(t *testing.T, location string, env map[string]string) *node {
	state := newHome(t)
	return startNode(t, state, "", func() *exec.Cmd {
		cmd := bed.Daemon(state, "--store", location)
		for name, value := range env {
			cmd.Env = append(cmd.Env, name+"="+value)
		}
		return cmd
	})
}

// Each request to the store is one step of a commit. The daemon is killed after the first request, then after the second, and so on.
func TestEngineAKillAtEachStepOfACommitLeavesTheOldHeadOrTheNew(t *testing.T) {
	t.Parallel()
	var left, pid atomic.Int64
	n := newS3Node(t, func(_ http.ResponseWriter, _ *http.Request, pass func()) {
		pass()
		if left.Add(-1) == 0 {
			assert.NoError(t, syscall.Kill(int(pid.Load()), syscall.SIGKILL))
		}
	})
	b := n.createBound()
	b.sh("echo 0 | tee a b")
	b.commit()
	outcomes := map[bool]int{}
	for step := 1; ; step++ {
		old := n.exported(api.Head, false)
		b.sh(fmt.Sprintf("echo %d | tee a b", step))
		written := map[string]string{"a": fmt.Sprint(step), "b": fmt.Sprint(step)}
		pid.Store(int64(n.PID))
		left.Store(int64(step))
		_, err := b.api().Commit(t.Context(), api.CommitRequest{})
		survived := left.Swap(0) > 0
		n.restart(syscall.SIGKILL)
		head := n.exported(api.Head, false)
		require.Contains(t, []map[string]string{old, written}, head, "step %d", step)
		outcomes[head["a"] == written["a"]]++
		if err == nil {
			require.Equal(t, written, head, "an acknowledged commit is the head")
		}
		_, err = n.Collect(t.Context(), api.CollectRequest{})
		require.NoError(t, err)
		require.True(t, b.commit().Revision.Head, "the next commit becomes the head, whichever head survived")
		require.Equal(t, written, n.exported(api.Head, false))
		if survived {
			break
		}
	}
	require.Greater(t, outcomes[false], 5)
	require.Greater(t, outcomes[true], 1)
	checked, err := n.Check(t.Context())
	require.NoError(t, err)
	require.Empty(t, checked.Problems)
}

func TestASandboxWhoseLastCommitFailsIsKept(t *testing.T) {
	t.Parallel()
	var down atomic.Bool
	n := newS3Node(t, func(w http.ResponseWriter, r *http.Request, pass func()) {
		if down.Load() && r.Method == http.MethodPut {
			w.WriteHeader(http.StatusForbidden)
		} else {
			pass()
		}
	})
	b := n.createBound()
	b.sh("echo precious > file")
	other := b.fork(1)[0]
	down.Store(true)
	require.Contains(t, requireCode(t, api.CodeCommitFailed, b.api().Terminate(t.Context())).Remediation, "is paused")
	requireCode(t, api.CodeCommitFailed, other.api().Terminate(t.Context()))
	other.discard()
	require.Empty(t, n.vmms())

	n.restart(syscall.SIGKILL)
	kept, err := b.api().Get(t.Context())
	require.NoError(t, err)
	require.Contains(t, kept.Reason, "last commit failed")
	require.Len(t, n.history(), 1)
	require.Equal(t, api.RevisionPending, n.history()[0].Phase)
	_, err = n.work().Fork(t.Context(), n.history()[0].ID, "other")
	requireCode(t, api.CodeConflict, err)

	down.Store(false)
	b.terminate()
	require.Len(t, n.history(), 1)
	require.Equal(t, map[string]string{"file": "precious"}, n.exported(api.Head, false))
}

func TestEngineALastCommitOutlivesItsCaller(t *testing.T) {
	t.Parallel()
	var committing atomic.Bool
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	n := newS3Node(t, func(_ http.ResponseWriter, _ *http.Request, pass func()) {
		if committing.Load() {
			hangUp()
		}
		pass()
	})
	b := n.createBound()
	committing.Store(true)
	_, err := b.api().Stream(ctx, api.StreamRequest{ProcessRequest: api.ProcessRequest{ExecRequest: api.ExecRequest{Command: "echo kept > file"}}, Terminate: true}, client.Stdio{})
	require.Error(t, err)
	eventually(t, func(c *assert.CollectT) { assert.Empty(c, n.ids()) })
	require.Equal(t, map[string]string{"file": "kept"}, n.exported(api.Head, false))

	// A lost sandbox can still be rolled back and would then need its workspace, so the workspace cannot be removed.
	b = n.createBound()
	checkpoint := b.checkpoint()
	require.NoError(t, syscall.Kill(b.pid(), syscall.SIGKILL))
	eventually(t, func(c *assert.CollectT) { assert.Equal(c, api.PhaseLost, b.phase()) })
	requireCode(t, api.CodeConflict, n.work().Remove(t.Context()))
	require.NoError(t, b.rollback(checkpoint))
	b.sh("echo revived > file")
	require.True(t, b.commit().Revision.Head)
}

func TestEngineAVMThatDiesInItsLastCommitIsReportedAndKept(t *testing.T) {
	t.Parallel()
	var victim atomic.Int64
	n := newS3Node(t, func(_ http.ResponseWriter, _ *http.Request, pass func()) {
		if pid := victim.Swap(0); pid != 0 {
			assert.NoError(t, syscall.Kill(int(pid), syscall.SIGKILL))
		}
		pass()
	})
	b := n.createBound()
	b.sh("echo first > file")
	b.commit()
	b.sh("echo second > file; sync")
	// A commit's first request to the store reads the parent revision. That happens before the guest is asked for its files.
	victim.Store(int64(b.pid()))
	require.Contains(t, requireCode(t, api.CodeCommitFailed, b.api().Terminate(t.Context())).Remediation, "keeps its disks")
	require.Equal(t, map[string]string{"file": "first"}, n.exported(api.Head, false))
	b.terminate()
	require.Equal(t, map[string]string{"file": "second"}, n.exported(api.Head, false))
}

func TestEngineAnOldGitIsRefused(t *testing.T) {
	t.Parallel()
	programs := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(programs, "git"), []byte("#!/bin/sh\necho git version 2.30.2\n"), 0o700))
	n := newNodeWithStore(t, "", map[string]string{"PATH": programs + ":" + os.Getenv("PATH")})
	b := n.createBound(api.Output{Git: &api.GitOutput{Remote: t.TempDir()}})
	b.sh("touch file")
	require.Contains(t, requireCode(t, api.CodePushFailed, b.commit().Revision.Push.Error).Cause, "needs 2.31")
}

func TestAgentACommitOnAFullDiskLosesNothing(t *testing.T) {
	inIsolatedNetwork(t, func(*mockInternet) {
		state := newHome(t)
		// The workspace's record is on one small disk and its chunks on another, so that each disk can be filled in turn.
		for _, dir := range []string{state.Workspaces(), state.Store()} {
			require.NoError(t, os.Mkdir(dir, 0o700))
			require.NoError(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=2m"))
			t.Cleanup(func() { assert.NoError(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
		}
		n := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state) })
		b := n.createBound()
		for _, dir := range []string{state.Workspaces(), state.Store()} {
			b.sh("echo acknowledged > file")
			b.commit()
			filler := filepath.Join(dir, "filler")
			require.ErrorIs(t, os.WriteFile(filler, make([]byte, 4<<20), 0o600), syscall.ENOSPC)
			b.sh("echo later > file")
			_, err := b.api().Commit(t.Context(), api.CommitRequest{})
			require.Equal(t, string(api.CodeDiskFull), requireCode(t, api.CodeCommitFailed, err).Context["code"])
			n.restart(syscall.SIGKILL)
			require.Equal(t, "acknowledged", n.exported(api.Head, false)["file"])
			require.NoError(t, os.Remove(filler))
			require.Equal(t, "later", n.exported(b.commit().Revision.ID, false)["file"])
		}
	})
}

func TestHTTPThreeForksPushThreeBranches(t *testing.T) {
	t.Parallel()
	program, err := exec.LookPath("git")
	if err != nil {
		testbed.Skip(t, "no git: %v", err)
	}
	const password = "hunter2-of-the-remote"
	repositories, marker := t.TempDir(), filepath.Join(t.TempDir(), "ran")
	git := func(arguments ...string) string {
		cmd := exec.Command(program, append([]string{"-C", repositories, "-c", "user.name=test", "-c", "user.email=test@localhost"}, arguments...)...)
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", output)
		return strings.TrimSpace(string(output))
	}
	git("init", "-q", "--initial-branch=main")
	git("commit", "-q", "--allow-empty", "-m", "the start")
	var down atomic.Bool
	backend := &cgi.Handler{Path: program, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + repositories, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=me"}}
	remote := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, given, _ := r.BasicAuth(); given != password || down.Load() {
			w.WriteHeader(http.StatusForbidden)
		} else {
			backend.ServeHTTP(w, r)
		}
	}))
	defer remote.Close()

	settings := filepath.Join(t.TempDir(), "gitconfig")
	require.NoError(t, os.WriteFile(settings, []byte("[core]\nhooksPath = hooks\n[filter \"any\"]\nclean = touch "+marker+"\n"), 0o600))
	n := newNodeWithStore(t, "", map[string]string{"GIT_CONFIG_GLOBAL": settings})
	parent := n.createBound(api.Output{Git: &api.GitOutput{Remote: strings.Replace(remote.URL, "//", "//me:"+password+"@", 1) + "/.git", Branch: "attempt"}})
	parent.sh(`echo ignored | tee .gitignore ignored; mkdir -p .git sub/.git/refs sub/.git/objects; echo ref: refs/heads/x > sub/.git/HEAD; touch sub/file
		printf '[core]\nfsmonitor = touch ` + marker + `\n' | tee .git/config sub/.git/config
		mkdir hooks; printf '#!/bin/sh\ntouch ` + marker + `\n' > hooks/post-index-change; chmod +x hooks/*; echo '* filter=any' > .gitattributes`)
	attempts := parent.fork(3)
	var last api.Commit
	for i, attempt := range attempts {
		attempt.sh("hostname > answer")
		down.Store(i == 2)
		last, err = attempt.api().Finish(t.Context(), api.TerminateRequest{})
		require.NoError(t, err)
	}
	require.Contains(t, requireCode(t, api.CodePushFailed, last.Revision.Push.Error).Cause, "403")
	parent.discard()
	down.Store(false)
	n.restart(syscall.SIGKILL)
	require.Empty(t, n.filesHolding(password))
	pushed, err := n.work().Push(t.Context(), last.Revision.ID, nil)
	require.NoError(t, err)
	require.Equal(t, pushed, *n.history()[0].Push)

	for _, attempt := range attempts {
		branch := "attempt-" + attempt.ID
		assert.Equal(t, attempt.ID, git("show", branch+":answer"))
		assert.Equal(t, ".gitattributes\n.gitignore\nanswer\nhooks/post-index-change\nsub/file", git("ls-tree", "-r", "--name-only", branch))
		assert.Equal(t, git("rev-parse", "main"), git("rev-parse", branch+"^"))
	}
	assert.NoFileExists(t, marker)
	assert.NotContains(t, fmt.Sprint(n.history()[0].Push, last.Revision.Push.Error), password)
}

// The tests of internal/workspace cover the rules of a push. This test follows one push from the CLI through a real guest.
func TestCLIAPushKeepsOthersWorkAndNamesWhatItLeavesOut(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("git"); err != nil {
		testbed.Skip(t, "no git: %v", err)
	}
	term := newTerminal(t)
	onHost := func(script string) string {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir, cmd.Env = term.dir, []string{"PATH=" + os.Getenv("PATH"), "GIT_ALLOW_PROTOCOL=file", "EMAIL=test@localhost", "GIT_AUTHOR_NAME=test", "GIT_COMMITTER_NAME=test"}
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", output)
		return strings.TrimSpace(string(output))
	}
	onHost(`git init -q lib; touch lib/file; git -C lib add .; git -C lib commit -qm lib
		git init -q --initial-branch=main remote; git -C remote submodule -q add "$PWD/lib" lib; git -C remote commit -qm start
		git clone -q --recurse-submodules remote clone`)
	term.mitos("ws", "create", ws)
	term.mitos("ws", "import", ws, "clone")
	onHost("cd remote; touch theirs; git add theirs; git commit -qm theirs")

	const named = `Changes inside submodules were not pushed: "lib/file"`
	run := term.try("run", "--image", "shell", "--workspace", ws, "--git", "remote", "--branch", "attempt", "--base", "main", "echo ours | tee ours lib/file")
	require.Contains(t, run.stderr, named)
	require.Equal(t, "A\tours", onHost("git -C remote diff --name-status main attempt"))
	require.Contains(t, term.try("ws", "push", ws, "--git", "remote", "--branch", "attempt").stderr, named)
}
