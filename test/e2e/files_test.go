package e2e

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func (b *testSandbox) write(path, content string) {
	b.node.t.Helper()
	require.NoError(b.node.t, b.api().WriteFile(b.node.t.Context(), path, strings.NewReader(content), 0))
}

func (b *testSandbox) read(path string) string {
	b.node.t.Helper()
	var content strings.Builder
	require.NoError(b.node.t, b.api().ReadFile(b.node.t.Context(), path, &content))
	return content.String()
}

func TestFilesRoundTrip(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	for _, size := range []int{0, 19_000, 256 << 10, sized(64, 2) << 20} {
		content := randomBytes(size)
		b.write("file", string(content))
		require.Equal(t, fmt.Sprintf("%x  file", sha256.Sum256(content)), b.sh("sha256sum file"))
		require.True(t, b.read("/workspace/file") == string(content), "%d bytes", size)
	}
}

func TestAgentFilesAndCommandsAgree(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	b.write("a/b.txt", "same bytes")
	assert.Equal(t, "same bytes", b.sh("cat a/b.txt"))

	odd := "a/\xff $(x) ?&#%\n.txt"
	b.write(odd, "odd")
	assert.Equal(t, "odd", b.read(odd))
	require.NoError(t, b.api().Remove(t.Context(), odd))

	b.sh("chmod 750 a/b.txt; ln -s b.txt a/link; mkfifo -m 600 a/pipe; mkdir -m 1777 a/sub")
	b.write("a/link", "through")
	entries, err := b.api().ReadDir(t.Context(), "a")
	require.NoError(t, err)
	for i := range entries {
		assert.Equal(t, "root:root", entries[i].Owner+":"+entries[i].Group)
		entries[i].ModifiedAt, entries[i].Owner, entries[i].Group = time.Time{}, "", ""
	}
	assert.Equal(t, []api.DirEntry{
		{Name: "b.txt", Type: "file", Size: 7, Mode: 0o750}, {Name: "link", Type: "symlink", Size: 5, Mode: 0o777, Target: "b.txt"},
		{Name: "pipe", Type: "other", Mode: 0o600}, {Name: "sub", Type: "dir", Size: 4096, Mode: 0o1777},
	}, entries)

	b.sh("ln -s a/sub deep; ln -s made/later dangling")
	assert.Equal(t, "through", b.read("deep/../b.txt"))
	b.write("dangling", "now")
	assert.Equal(t, "now", b.sh("test -L dangling && cat made/later"))

	assert.Contains(t, b.read("/proc/version"), "Linux")
	b.write("/etc/hosts", "10.1.1.1 mine\n")
	assert.Equal(t, "10.1.1.1 mine", b.sh("cat /etc/hosts"))

	b.sh("mkdir many; cd many; seq 1100 | xargs touch")
	entries, err = b.api().ReadDir(t.Context(), "many")
	require.NoError(t, err)
	assert.Len(t, entries, 1100)
}

func TestAgentFileErrors(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	ctx, sandbox := t.Context(), b.api()
	b.sh("mkfifo pipe; touch plain")

	requireCode(t, api.CodeNotFound, sandbox.ReadFile(ctx, "missing", io.Discard))
	requireCode(t, api.CodeNotFound, sandbox.Remove(ctx, "missing"))
	for _, path := range []string{"/etc", "pipe", "/dev/zero", "plain/below", ""} {
		requireCode(t, api.CodeInvalidInput, sandbox.ReadFile(ctx, path, io.Discard))
		requireCode(t, api.CodeInvalidInput, sandbox.WriteFile(ctx, path, strings.NewReader("x"), 0))
	}
	requireCode(t, api.CodeInvalidInput, sandbox.Remove(ctx, "/"))
	_, err := sandbox.ReadDir(ctx, "pipe")
	requireCode(t, api.CodeInvalidInput, err)
}

func TestAgentAbortedWriteLeavesTheOldFile(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	b.write("file", "old")
	cutShort := io.MultiReader(bytes.NewReader(randomBytes(3<<20)), iotest.ErrReader(errors.New("source failed")))
	require.Error(t, b.api().WriteFile(t.Context(), "file", cutShort, 0))
	eventually(t, func(c *assert.CollectT) { assert.Equal(c, "file", b.sh("ls -A")) })
	require.Equal(t, "old", b.read("file"))
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	b := newNode(t).create(api.CreateRequest{Image: "shell", Resources: api.Resources{Disk: "32Mi"}})
	b.write("file", "old")
	require.Contains(t, b.exec(api.ExecRequest{Command: "cat /dev/zero > /tmp/filler"}).Stderr, "No space left")

	requireCode(t, api.CodeDiskFull, b.api().WriteFile(t.Context(), "file", bytes.NewReader(randomBytes(8<<20)), 0))
	require.Equal(t, "file\nold", b.sh("ls -A; cat file"))
	require.Equal(t, "old", b.fork(1)[0].sh("cat file"), "a handshake needs no disk")

	b.sh("rm /tmp/filler")
	b.write("file", "new")
}
