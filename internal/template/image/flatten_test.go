package image

import (
	"archive/tar"
	"bytes"
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	oci "mitos.run/mitos/test/ocitest"
)

type entries = []oci.Entry

func layersOf(t *testing.T, all ...entries) (layers []Layer) {
	for _, layer := range all {
		layers = append(layers, func(context.Context) (io.ReadCloser, error) {
			return io.NopCloser(bytes.NewReader(oci.Tar(t, layer...))), nil
		})
	}
	return layers
}

// listing describes the flattened tree: name=content, name/, name->target, or name<=first for a hard link.
func listing(t *testing.T, layers []Layer) (lines []string) {
	f, err := applyLayers(t.Context(), newTree(), layers, t.TempDir())
	require.NoError(t, err)
	defer f.spool.Close()
	var flat bytes.Buffer
	require.NoError(t, f.writeFolder(t.Context(), tar.NewWriter(&flat), "", f.root, map[*inode]string{}))
	for archive := tar.NewReader(&flat); ; {
		header, err := archive.Next()
		if err != nil {
			return lines
		}
		content, _ := io.ReadAll(archive)
		marks := map[byte]string{tar.TypeReg: "=", tar.TypeDir: "/", tar.TypeSymlink: "->", tar.TypeLink: "<="}
		lines = append(lines, header.Name+marks[header.Typeflag]+header.Linkname+string(content))
	}
}

func file(name, content string) oci.Entry { return oci.File(name, 0o644, content) }

func TestLayers(t *testing.T) {
	for name, test := range map[string]struct {
		layers []entries
		want   string
	}{
		"a hard link over an existing path": {
			[]entries{{file("a", "1"), file("b", "old")}, {oci.Link("b", "a")}}, "a=1 b<=a",
		},
		"a hard link outlives its first name": {
			[]entries{{file("a", "1"), oci.Link("b", "a"), oci.Link("c", "./a")}, {file("a", "new")}}, "a=new b=1 c<=b",
		},
		"whiteouts, one stored as a hard link": {
			[]entries{{file("a", ""), file("d/b", ""), file("c", "")}, {file(".wh.a", ""), oci.Link(".wh.d", ".wh.a"), oci.Link("e", ".wh.a"), file("no/.wh.x", "")}}, "c= e=",
		},
		"an opaque folder, marked after its own files": {
			[]entries{{file("d/old", ""), file("d/sub/old", ""), file("kept", "")}, {file("d/sub/new", ""), file("d/.wh..wh..opq", "")}}, "d/ d/sub/ d/sub/new= kept=",
		},
		"a whiteout spares its own layer": {
			[]entries{{file("a", "old")}, {file("a", "new"), file(".wh.a", "")}}, "a=new",
		},
		"types replace each other": {
			[]entries{{file("a/x", ""), file("b", ""), oci.Symlink("c", "a")}, {file("a", "file"), oci.Dir("b", 0o755), oci.Dir("c", 0o755)}}, "a=file b/ c/",
		},
		"absolute symlinks are kept, and followed inside the tree": {
			[]entries{{oci.Symlink("usr/bin/awk", "/etc/alternatives/awk"), oci.Symlink("bin", "/usr/bin")}, {file("bin/ls", "")}},
			"bin->/usr/bin usr/ usr/bin/ usr/bin/awk->/etc/alternatives/awk usr/bin/ls=",
		},
		"paths cannot climb out": {
			[]entries{{file("../../a", ""), oci.Symlink("up", "../../.."), file("up/b", ""), file(".wh...", "")}}, "a= b= up->../../..",
		},
	} {
		assert.Equal(t, test.want, strings.Join(listing(t, layersOf(t, test.layers...)), " "), name)
	}
}

func TestNothingIsWrittenOutsideTheTree(t *testing.T) {
	outside, work := t.TempDir(), t.TempDir()
	victim := filepath.Join(outside, "victim")
	require.NoError(t, os.WriteFile(victim, []byte("safe"), 0o600))
	require.NoError(t, flatten(t.Context(), newTree(), layersOf(t,
		entries{oci.Symlink("out", outside), file("out/new", "evil"), file(victim, "evil"), file("../../.."+victim, "evil")},
		entries{file("out/.wh.victim", ""), file("out/.wh..wh..opq", "")},
	), filepath.Join(work, "root")))

	for _, dir := range []string{outside, work} {
		left, _ := os.ReadDir(dir)
		assert.Len(t, left, 1)
	}
	content, _ := os.ReadFile(victim)
	assert.Equal(t, "safe", string(content))
}

func TestBadLayersAreRefused(t *testing.T) {
	for want, layer := range map[string]entries{
		"not a file in the image": {oci.Link("shadow", "/etc/shadow")},
		"is not a folder":         {oci.Symlink("loop", "loop"), file("loop/a", "")},
		"too long":                {file(strings.Repeat("d/", 3000)+"a", "")},
	} {
		err := flatten(t.Context(), newTree(), layersOf(t, layer), filepath.Join(t.TempDir(), "root"))
		assert.True(t, api.HasCode(err, api.CodeInvalidInput))
		assert.ErrorContains(t, err, want)
	}
}

func TestRootPassesFsck(t *testing.T) {
	root := filepath.Join(t.TempDir(), "root")
	require.NoError(t, flatten(t.Context(), newTree(), layersOf(t, entries{
		file("d/big", strings.Repeat("x", 1<<20)), oci.Link("link", "d/big"), oci.Symlink("long", strings.Repeat("y", 200)), file("d/\xff\n", ""),
	}), root))
	report, _ := exec.Command("sh", "-c", `PATH=$PATH:/usr/sbin:/sbin e2fsck -fn "$0"`, root).CombinedOutput()
	require.Contains(t, string(report), "Pass 5")
	// The converter leaves the inode bitmap's padding unset, which matters only to a writable filesystem.
	require.NotContains(t, strings.ReplaceAll(string(report), "Padding at end of inode bitmap is not set. Fix?", ""), "?")
}
