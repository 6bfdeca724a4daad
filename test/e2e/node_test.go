package e2e

// This file has the helpers that every test uses: a daemon (node) and its sandboxes (testSandbox).

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/test/testbed"
)

// waitLimit is the longest that a test waits for something that must happen. It does not test speed.
const waitLimit = 5 * time.Minute

// sized returns short under -short, and full otherwise. The -short flag is for nested KVM, which is ten times slower.
func sized[T any](full, short T) T {
	if testing.Short() {
		return short
	}
	return full
}

// node is a daemon that belongs to one test. When the test ends, its sandboxes are terminated, and no VM or staged work may remain.
type node struct {
	*testbed.Daemon
	*client.Client
	t       *testing.T
	token   string
	command func() *exec.Cmd
}

func newHome(t *testing.T) home.Dir {
	t.Helper()
	state, err := bed.NewHome(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, bed.RemoveHome(context.Background(), state)) })
	return state
}

func newNode(t *testing.T, flags ...string) *node {
	t.Helper()
	state := newHome(t)
	return startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state, flags...) })
}

func startNode(t *testing.T, state home.Dir, token string, command func() *exec.Cmd) *node {
	t.Helper()
	n := &node{t: t, token: token, command: command}
	n.start(state)
	t.Cleanup(func() {
		defer n.Stop(syscall.SIGTERM)
		if t.Failed() {
			t.Log(n.Log())
			return
		}
		pools, err := n.Pools(context.Background())
		require.NoError(t, err)
		for _, pool := range pools {
			require.NoError(t, n.RemovePool(context.Background(), pool.Name))
		}
		n.terminateAll()
		n.requireClean()
	})
	return n
}

func (n *node) start(state home.Dir) {
	n.t.Helper()
	daemon, err := testbed.Start(n.command(), state)
	require.NoError(n.t, err)
	n.Daemon = daemon
	n.Client = n.clientWith(n.token)
}

func (n *node) clientWith(token string) *client.Client {
	n.t.Helper()
	c, err := client.New(context.Background(), client.Options{URL: n.URL, Token: token})
	require.NoError(n.t, err)
	n.t.Cleanup(c.Close)
	return c
}

func (n *node) restart(signal syscall.Signal) {
	n.t.Helper()
	n.Stop(signal)
	n.start(n.Home)
}

func (n *node) ids() (ids []string) {
	n.t.Helper()
	sandboxes, err := n.List(context.Background())
	require.NoError(n.t, err)
	for _, sandbox := range sandboxes {
		ids = append(ids, sandbox.ID)
	}
	return ids
}

func (n *node) terminateAll() {
	n.t.Helper()
	for _, id := range n.ids() {
		if err := n.Sandbox(id).Terminate(context.Background()); !api.HasCode(err, api.CodeNotFound) {
			require.NoError(n.t, err)
		}
	}
}

// requireClean waits until no VM has a folder or a process, and no work is staged.
func (n *node) requireClean() {
	n.t.Helper()
	eventually(n.t, func(c *assert.CollectT) {
		assert.Empty(c, names(n.Home.VMs()), "VM folders")
		assert.Empty(c, names(n.Home.Staging()), "staged work")
		assert.Empty(c, n.vmms(), "VMM processes")
	})
}

// vmms lists the node's VMM processes. It finds them by their console, since a VMM's parent changes when the daemon restarts.
func (n *node) vmms() (pids []int) {
	for _, name := range names("/proc") {
		console, _ := os.Readlink("/proc/" + name + "/fd/2")
		if pid, err := strconv.Atoi(name); err == nil && strings.HasPrefix(console, n.Home.VMs()+"/") {
			pids = append(pids, pid)
		}
	}
	return pids
}

// names lists the entries of a folder. A missing folder has none.
func names(dir string) (list []string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		list = append(list, entry.Name())
	}
	return list
}

func eventually(t *testing.T, check func(*assert.CollectT)) {
	t.Helper()
	require.EventuallyWithT(t, check, waitLimit, 20*time.Millisecond)
}

func requireCode(t *testing.T, code api.Code, err error) api.Error {
	t.Helper()
	var failure *api.Error
	require.ErrorAs(t, err, &failure)
	require.Equal(t, code, failure.Code, failure.Error())
	require.NotEmpty(t, failure.Cause)
	require.NotEmpty(t, failure.Remediation)
	return *failure
}

// testSandbox is a sandbox under test.
type testSandbox struct {
	api.Sandbox
	node *node
}

func (n *node) create(request api.CreateRequest) *testSandbox {
	n.t.Helper()
	created, err := n.Create(n.t.Context(), request)
	require.NoError(n.t, err)
	return &testSandbox{created, n}
}

func (n *node) shell() *testSandbox {
	n.t.Helper()
	return n.create(api.CreateRequest{Image: "shell"})
}

func (b *testSandbox) api() *client.Sandbox { return b.node.Sandbox(b.ID) }

func (b *testSandbox) exec(request api.ExecRequest) api.ExecResult {
	b.node.t.Helper()
	if request.TimeoutMS == 0 {
		request.TimeoutMS = waitLimit.Milliseconds()
	}
	result, err := b.api().Exec(b.node.t.Context(), request)
	require.NoError(b.node.t, err)
	return result
}

// sh runs a shell command that must succeed, and returns its output without the last newline.
func (b *testSandbox) sh(line string) string {
	b.node.t.Helper()
	result := b.exec(api.ExecRequest{Command: line})
	require.Zero(b.node.t, result.ExitCode, "%s: %s", line, result.Stderr)
	return strings.TrimSuffix(result.Stdout, "\n")
}

func (b *testSandbox) start(line string, openStdin bool) string {
	b.node.t.Helper()
	process, err := b.api().Start(b.node.t.Context(), api.ProcessRequest{ExecRequest: api.ExecRequest{Command: line}, OpenStdin: openStdin})
	require.NoError(b.node.t, err)
	return process.ID
}

// finish sends a process its last input, waits for it to exit, and returns all that it printed.
func (b *testSandbox) finish(process, input string) (string, api.Exit) {
	t := b.node.t
	t.Helper()
	if input != "" {
		require.NoError(t, b.api().Process(process).WriteStdin(t.Context(), strings.NewReader(input), true))
	}
	var output bytes.Buffer
	exit, err := b.api().Process(process).Follow(t.Context(), api.Offsets{}, func(event api.Event) error {
		output.Write(event.Data)
		return nil
	})
	require.NoError(t, err)
	return output.String(), exit
}

// awaitFile waits until the workload has made a file.
func (b *testSandbox) awaitFile(path string) {
	b.node.t.Helper()
	b.sh("until [ -e " + path + " ]; do sleep 0.1; done")
}

func (b *testSandbox) fork(replicas int) (children []*testSandbox) {
	b.node.t.Helper()
	result, err := b.api().Fork(b.node.t.Context(), api.ForkRequest{Replicas: &replicas})
	require.NoError(b.node.t, err)
	require.Len(b.node.t, result.Sandboxes, replicas)
	require.Positive(b.node.t, result.PauseMS)
	for _, child := range result.Sandboxes {
		children = append(children, &testSandbox{child, b.node})
	}
	return children
}

func (b *testSandbox) terminate() {
	b.node.t.Helper()
	require.NoError(b.node.t, b.api().Terminate(b.node.t.Context()))
}

func (b *testSandbox) dir() string { return filepath.Join(b.node.Home.VMs(), b.ID) }

// pid returns the host's PID of the sandbox's VMM.
func (b *testSandbox) pid() int {
	b.node.t.Helper()
	var recorded struct{ PID int }
	readJSON(b.node.t, filepath.Join(b.dir(), "process.json"), &recorded)
	return recorded.PID
}

func readJSON(t *testing.T, path string, into any) {
	t.Helper()
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, into))
}

// editJSON edits a stored JSON document. It writes a new file, so other hard links to the document keep the old content.
func editJSON(t *testing.T, path string, edit func(map[string]any)) {
	t.Helper()
	var document map[string]any
	readJSON(t, path, &document)
	edit(document)
	text, err := json.Marshal(document)
	require.NoError(t, err)
	require.NoError(t, os.Remove(path))
	require.NoError(t, os.WriteFile(path, text, 0o600))
}

func streamOf(line string) (request api.StreamRequest) {
	request.Command = line
	return request
}
