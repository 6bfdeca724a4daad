package e2e

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/service"
)

const countSleeps = "ps -o args | grep -c '^sleep' || true"

func randomBytes(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data)
	return data
}

func TestAgentBackgroundOutlivesTheBlockingTimeout(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	b.start("echo served > index.html; exec httpd -f -p 8080", false)

	blocked, err := b.api().Exec(t.Context(), api.ExecRequest{Command: "sleep 600"})
	require.NoError(t, err)
	require.True(t, blocked.TimedOut)
	require.GreaterOrEqual(t, blocked.DurationMS, float64(service.DefaultExecTimeout.Milliseconds()))
	require.Equal(t, "served", b.sh("wget -qO- http://127.0.0.1:8080/"))
}

func TestExecResults(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()

	result := b.exec(api.ExecRequest{Command: "echo out; echo err >&2; exit 7"})
	assert.Equal(t, api.ExecResult{Stdout: "out\n", Stderr: "err\n", Exit: api.Exit{ExitCode: 7, DurationMS: result.DurationMS}}, result)
	assert.Equal(t, 128+9, b.exec(api.ExecRequest{Command: "kill -9 $$"}).ExitCode)
	assert.Equal(t, "$HOME; *\n", b.exec(api.ExecRequest{Argv: []string{"echo", "$HOME;", "*"}}).Stdout)
	assert.Equal(t, "42\n", b.exec(api.ExecRequest{Code: "echo $((6 * 7))"}).Stdout)
	assert.Equal(t, "/etc\n65534\n", b.exec(api.ExecRequest{Command: "pwd; id -u > /dev/stdout", Cwd: "../etc", User: "nobody"}).Stdout)
	assert.Equal(t, "fed", b.exec(api.ExecRequest{Command: "cat", Stdin: "fed"}).Stdout)
	assert.Empty(t, b.sh("cat"), "a command with no standard input reads end-of-file")
	assert.Equal(t, "alive", b.sh("kill -TERM 1; kill -QUIT 1; kill -SEGV 1; echo alive"))

	for exitCode, request := range map[int]api.ExecRequest{
		127: {Argv: []string{"no-such-program"}},
		126: {Command: "true", User: "no-such-user"},
	} {
		result := b.exec(request)
		requireCode(t, api.CodeLaunchFailed, result.Error)
		assert.Equal(t, exitCode, result.ExitCode)
	}
	assert.Contains(t, b.exec(api.ExecRequest{Command: "true", Cwd: "/nowhere"}).Error.Cause, "/nowhere")
}

func TestTimeoutEndsEveryDescendant(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	result := b.exec(api.ExecRequest{Command: "setsid sleep 300 & sleep 300 & sleep 300", TimeoutMS: 1000})
	require.True(t, result.TimedOut)
	eventually(t, func(c *assert.CollectT) { assert.Equal(c, "0", b.sh(countSleeps)) })
	require.Equal(t, "0", b.sh("ps -o stat | grep -c Z || true"), "orphans are reaped")
}

func TestAgentDescendantOutlivesItsCommand(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	require.Equal(t, "hi", b.sh("(until [ -e go ]; do usleep 50000; done; seq 20000; touch wrote; exec sleep 3000) & echo hi"))
	b.sh("touch go")
	b.awaitFile("wrote")
	eventually(t, func(c *assert.CollectT) { assert.Equal(c, "1", b.sh(countSleeps)) })
}

func TestAgentOutputThroughAFilterIsComplete(t *testing.T) {
	t.Parallel()
	b := newNode(t).python()
	for script, want := range map[string]string{
		"exec 1> >(tee f); echo why":                                   "why\n",
		"exec > >(tee f | tr a-z A-Z | sort) 2>&1; echo b; echo a >&2": "A\nB\n",
		"mkfifo p; tac < p & exec > p; seq 2":                          "2\n1\n",
		"exec > >(tail -n 1); seq 100000":                              "100000\n",
		// The last three leave a process that holds the output open for ever.
		"sleep 3000 & echo hi":                         "hi\n",
		"exec > >(cat); sleep 3000 & echo hi":          "hi\n",
		"until [ -e stop ]; do :; done & echo spinner": "spinner\n",
	} {
		result := b.exec(api.ExecRequest{Argv: []string{"bash", "-c", "rm -f stop; " + script + "; exit 3"}})
		assert.Equal(t, want, result.Stdout, script)
		assert.Equal(t, 3, result.ExitCode, script)
		b.write("stop", "")
	}
}

func TestAgentHangingUpKillsAStreamedCommand(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	hangUp := errors.New("enough")
	_, err := b.api().Stream(t.Context(), streamOf("sleep 300 & echo up; sleep 300"), client.Stdio{Stdout: failingWriter{hangUp}})
	require.ErrorIs(t, err, hangUp)
	eventually(t, func(c *assert.CollectT) { assert.Equal(c, "0", b.sh(countSleeps)) })
}

type failingWriter struct{ err error }

func (w failingWriter) Write([]byte) (int, error) { return 0, w.err }

func TestReattach(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	id := b.start("echo tick; read word; echo $word; exit 3", true)

	gone := errors.New("gone")
	_, err := b.api().Process(id).Follow(t.Context(), api.Offsets{}, func(api.Event) error { return gone })
	require.ErrorIs(t, err, gone)

	output, exit := b.finish(id, "tock\n")
	require.Equal(t, "tick\ntock\n", output)
	require.Equal(t, 3, exit.ExitCode)

	var rest []api.Event
	_, err = b.api().Process(id).Follow(t.Context(), api.Offsets{Stdout: 7}, func(event api.Event) error { rest = append(rest, event); return nil })
	require.NoError(t, err)
	require.Equal(t, []api.Event{{Type: api.EventStdout, Data: []byte("ck\n"), Offset: 7}}, rest)

	listed, err := b.api().Processes(t.Context())
	require.NoError(t, err)
	require.Len(t, listed, 1)
	require.Equal(t, &exit, listed[0].Exit)
	requireCode(t, api.CodeConflict, b.api().Process(id).WriteStdin(t.Context(), strings.NewReader("late"), false))
	require.NoError(t, b.api().Process(id).Remove(t.Context()))
	requireCode(t, api.CodeNotFound, b.api().Process(id).Remove(t.Context()))
}

func TestAgentSignal(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	id := b.start("trap 'echo caught; exit 5' TERM; touch ready; while :; do usleep 100000; done 2> /dev/null", false)
	b.awaitFile("ready")
	requireCode(t, api.CodeInvalidInput, b.api().Process(id).Signal(t.Context(), "NOPE"))
	require.NoError(t, b.api().Process(id).Signal(t.Context(), "term"))
	output, exit := b.finish(id, "")
	require.Equal(t, "caught\n", output)
	require.Equal(t, 5, exit.ExitCode)
}

func TestOutputIsIntact(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	euros, noise := strings.Repeat("€", 100_000), randomBytes(sized(5_000_000, 1_000_000))

	text := b.exec(api.ExecRequest{Command: "cat", Stdin: euros})
	require.True(t, text.Stdout == euros && text.StdoutBytes == nil && !text.Truncated)
	binary := b.exec(api.ExecRequest{Command: "cat >&2", StdinBytes: noise})
	require.True(t, bytes.Equal(noise, binary.StderrBytes) && !binary.Truncated)

	for _, input := range [][]byte{[]byte(euros), noise} {
		var echoed bytes.Buffer
		_, err := b.api().Stream(t.Context(), streamOf("cat"), client.Stdio{Stdin: bytes.NewReader(input), Stdout: &echoed})
		require.NoError(t, err)
		require.True(t, bytes.Equal(input, echoed.Bytes()))
	}
}

func TestAgentTruncatedOutputIsFlagged(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	blocking := b.exec(api.ExecRequest{Command: "dd if=/dev/zero bs=1M count=17 2> /dev/null"})
	require.True(t, blocking.Truncated)
	require.Equal(t, service.MaxExecOutput, len(blocking.Stdout))

	id := b.start("dd if=/dev/zero bs=1M count=6 2> /dev/null; touch done", false)
	b.awaitFile("done")
	var skipped, received int64
	_, err := b.api().Process(id).Follow(t.Context(), api.Offsets{}, func(event api.Event) error {
		skipped, received = skipped+event.Skipped, received+int64(len(event.Data))
		return nil
	})
	require.NoError(t, err)
	require.Positive(t, skipped)
	require.EqualValues(t, 6<<20, skipped+received)
}

// anonymousMemory returns the size of a host process's resident memory that no file backs.
func anonymousMemory(t *testing.T, pid int) (bytes int64) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	require.NoError(t, err)
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(rest, &bytes)
	require.NoError(t, err)
	return bytes << 10
}

func TestAgentEndlessOutputCostsTheHostNothing(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	before := anonymousMemory(t, n.PID)

	// Three commands flood their output. The first has a reader that never reads, the second has no reader, and the third is read to the end.
	ctx, cancel := context.WithCancel(t.Context())
	stalled, unread := io.Pipe()
	defer stalled.Close()
	go func() { _, _ = b.api().Stream(ctx, streamOf("yes"), client.Stdio{Stdout: unread}) }()
	console := b.start("yes > /dev/console", false)
	_, err := b.api().Stream(t.Context(), streamOf("dd if=/dev/zero bs=1M count="+sized("96", "2")), client.Stdio{})
	require.NoError(t, err)
	require.Less(t, anonymousMemory(t, n.PID)-before, int64(32<<20))

	cancel()
	require.NoError(t, b.api().Process(console).Remove(t.Context()))
	var log bytes.Buffer
	require.NoError(t, b.api().Logs(t.Context(), &log))
	require.Contains(t, log.String(), "y\ny\n")
	require.LessOrEqual(t, log.Len(), 64<<10)
	require.Equal(t, "ok", b.sh("echo ok"))
}

func TestMemoryHog(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	killed := b.exec(api.ExecRequest{Command: "exec tail /dev/zero"})
	require.Equal(t, 128+9, killed.ExitCode)
	require.True(t, killed.OutOfMemory)
	require.False(t, b.exec(api.ExecRequest{Command: "kill -9 $$"}).OutOfMemory, "another kill is not blamed on memory")
	require.True(t, b.exec(api.ExecRequest{Command: "tail /dev/zero | cat"}).OutOfMemory, "the exit code of a pipeline hides the kill")
	require.Equal(t, "ok", b.sh("echo ok"))
	require.Less(t, anonymousMemory(t, b.pid()), int64(256+192)<<20, "the VMM holds at most the guest's memory plus its own overhead")

	var log strings.Builder
	require.NoError(t, b.api().Logs(t.Context(), &log))
	require.Contains(t, log.String(), "Out of memory")
}

func TestAgentForkBomb(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	id := b.start("bomb() { while :; do (bomb &) || touch full; done; }; bomb 2> /dev/null & exec sleep 3000", false)
	b.sh("until grep -qv 'max 0' /sys/fs/cgroup/*/pids.events; do sleep 0.2; done")
	require.Equal(t, "ok", b.sh("echo ok | cat"))

	require.NoError(t, b.api().Process(id).Remove(t.Context()))
	require.Eventually(t, func() bool { return b.sh("ps -o args | grep -c '[b]omb()' || true") == "0" }, waitLimit, time.Second)
}

func TestAgentBackgroundOutputCannotExhaustTheGuest(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	for i := range sized(30, 3) {
		b.start(fmt.Sprintf("dd if=/dev/zero bs=1M count=5; dd if=/dev/zero bs=1M count=5 >&2; touch %d; exec sleep 3000", i), false)
		b.awaitFile(fmt.Sprint(i))
	}
	b.sh("awk '/RssAnon/ { exit $2 > 64 * 1024 }' /proc/1/status")
}
