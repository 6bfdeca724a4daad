package e2e

import (
	"archive/tar"
	"bytes"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	oci "mitos.run/mitos/test/ocitest"
)

func TestAgentStatAndMove(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	b.sh("echo hi > a; touch -d '2020-01-02 03:04:05' a; ln -s a link")
	require.NoError(t, b.api().Move(t.Context(), "a", "new/b"))
	file, err := b.api().Stat(t.Context(), "new/b")
	require.NoError(t, err)
	assert.Equal(t, api.DirEntry{Name: "b", Type: "file", Size: 3, Mode: 0o644, Owner: "root", Group: "root", ModifiedAt: time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)}, file)
	link, err := b.api().Stat(t.Context(), "link")
	require.NoError(t, err)
	assert.Equal(t, "symlink a", link.Type+" "+link.Target)

	requireCode(t, api.CodeNotFound, b.api().Move(t.Context(), "a", "other/c"))
	requireCode(t, api.CodeInvalidInput, b.api().Move(t.Context(), ".", "/elsewhere"))
	requireCode(t, api.CodeInvalidInput, b.api().Move(t.Context(), "link", "new"))
	requireCode(t, api.CodeInvalidInput, b.api().Mkdir(t.Context(), "new/b"))
	require.NoError(t, b.api().Mkdir(t.Context(), "new"))
	assert.Equal(t, "link\nnew", b.sh("ls"))
}

func TestAgentArchives(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	large := string(randomBytes(600_000))
	good := oci.Tar(t, oci.Dir("./", 0o700), oci.Dir("empty/", 0o555), oci.File("bin/run\xff", 0o755, large), oci.Symlink("link", "/etc"), oci.Link("twin", "bin/run\xff"))
	for range 2 {
		require.NoError(t, b.api().WriteArchive(t.Context(), "up", bytes.NewReader(good)))
	}
	assert.Equal(t, "755 4\n555 2\n755 2", b.sh("mkfifo up/pipe; stat -c '%a %h' up up/empty up/twin"))

	var down bytes.Buffer
	require.NoError(t, b.api().ReadArchive(t.Context(), "up", &down))
	got := map[string]string{}
	for archive := tar.NewReader(&down); ; {
		header, err := archive.Next()
		if err != nil {
			require.ErrorIs(t, err, io.EOF)
			break
		}
		content, _ := io.ReadAll(archive)
		got[header.Name] = header.FileInfo().Mode().String() + header.Linkname + strings.Replace(string(content), large, " large", 1)
	}
	assert.Equal(t, map[string]string{
		"bin/": "drwxr-xr-x", "bin/run\xff": "-rwxr-xr-x large", "empty/": "dr-xr-xr-x", "link": "Lrwxrwxrwx/etc", "twin": "-rwxr-xr-x large",
	}, got)

	for _, bad := range [][]byte{oci.Tar(t, oci.File("../out", 0o644, "")), oci.Tar(t, oci.File("/out", 0o644, "")), good[:5000], []byte(strings.Repeat("text", 500))} {
		requireCode(t, api.CodeInvalidInput, b.api().WriteArchive(t.Context(), "bad", bytes.NewReader(bad)))
	}
	assert.Empty(t, b.sh("find bad -type f"))
	requireCode(t, api.CodeNotFound, b.api().ReadArchive(t.Context(), "absent", io.Discard))
}

func TestWatchSurvivesAFork(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	b.sh("mkdir -p top/old /tmp/tree/deep; touch /tmp/tree/deep/f")
	// Each step names the event to expect, and the command to run once that event has arrived.
	steps := []struct{ want, then string }{
		{"", "mv /tmp/tree top"}, {"create tree", ""}, {"create tree/deep", ""}, {"create tree/deep/f", "mv top/old top/new"},
		{"rename old", ""}, {"create new", "echo x > top/new/a"}, {"create new/a", ""}, {"write new/a", "chmod 600 top/new/a"},
		{"chmod new/a", "rm top/new/a"}, {"remove new/a", "mkdir top/.mitos-12 top/.mitos-notes"},
		// .mitos-12 raises no event, because it is named like the temporary file of an upload.
		{"create .mitos-notes", "mv top gone"},
	}
	require.NoError(t, b.api().Watch(t.Context(), "top", true, func(event api.Event) error {
		if event.Change == nil {
			b.fork(1)
		} else {
			require.Equal(t, steps[0].want, event.Change.Op+" "+event.Change.Path)
		}
		if steps[0].then != "" {
			b.sh(steps[0].then)
		}
		steps = steps[1:]
		return nil
	}))
	require.Empty(t, steps)
	requireCode(t, api.CodeNotFound, b.api().Watch(t.Context(), "top", false, nil))
}
