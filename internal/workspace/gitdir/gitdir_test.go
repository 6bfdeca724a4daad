package gitdir

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// memory holds files by path.
type memory map[string][]byte

func (m memory) Open(name string) *io.SectionReader {
	if content, found := m[name]; found {
		return io.NewSectionReader(bytes.NewReader(content), 0, int64(len(content)))
	}
	return nil
}

func (m memory) List(folder string) (paths []string) {
	for name := range m {
		if path.Dir(name) == folder {
			paths = append(paths, name)
		}
	}
	return paths
}

func TestCommitsAreReadAsGitReadsThem(t *testing.T) {
	dir := t.TempDir()
	sh := func(script string) string {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir, cmd.Env = dir, []string{"PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1", "EMAIL=test@localhost", "GIT_AUTHOR_NAME=test", "GIT_COMMITTER_NAME=test"}
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", output)
		return strings.TrimSpace(string(output))
	}
	// The large folder changes a little in each commit, so git packs its trees as deltas.
	sh(`git init -q; mkdir large; (cd large; seq 3000 | xargs touch); ln -s large link
		for i in 1 2 3 4 5; do echo $i > large/$i; git add .; git commit -qm $i; done`)
	for _, packing := range []string{"true", "git gc -q", "git -c repack.useDeltaBaseOffset=false repack -qadf"} {
		sh(packing)
		files := memory{}
		require.NoError(t, fs.WalkDir(os.DirFS(dir), ".git", func(name string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				files[name], err = os.ReadFile(path.Join(dir, name))
			}
			return err
		}))
		d := Open(files, ".")
		require.Equal(t, sh("git rev-parse HEAD"), d.Head())
		for line := range strings.Lines(sh("git rev-list --parents HEAD")) {
			ids := strings.Fields(line)
			require.ElementsMatch(t, ids[1:], d.Parents(ids[0]))
			entries, err := d.List(ids[0])
			require.NoError(t, err)
			var listed []string
			for name, entry := range entries {
				listed = append(listed, fmt.Sprintf("%s blob %s\t%s", entry.Mode, entry.ID, name))
			}
			require.Equal(t, slices.Sorted(strings.SplitSeq(sh("git ls-tree -r "+ids[0]), "\n")), slices.Sorted(slices.Values(listed)), packing)
		}
	}
}

func compress(content string) []byte {
	var compressed bytes.Buffer
	z := zlib.NewWriter(&compressed)
	_, _ = io.WriteString(z, content)
	_ = z.Close()
	return compressed.Bytes()
}

// onePack returns a .git with one pack, whose only object has an id of zeros.
func onePack(object []byte) memory {
	index := append([]byte(indexHeader), make([]byte, 255*4)...)
	index = append(binary.BigEndian.AppendUint32(index, 1), make([]byte, idSize+4)...)
	return memory{".git/objects/pack/p.idx": binary.BigEndian.AppendUint32(index, 12), ".git/objects/pack/p.pack": append(make([]byte, 12), object...)}
}

func TestMalformedObjectsAreRefused(t *testing.T) {
	zeros, ones := strings.Repeat("00", idSize), strings.Repeat("01", idSize)
	for name, files := range map[string]memory{
		"a delta on itself, by offset": onePack([]byte{offsetDelta << 4, 0}),
		"a delta on itself, by id":     onePack(append([]byte{idDelta << 4}, make([]byte, idSize)...)),
		"too large":                    {".git/objects/00/" + zeros[2:]: compress("commit 0\x00" + strings.Repeat("x", maxFile))},
		"a tree within itself": {
			".git/objects/00/" + zeros[2:]: compress("commit 0\x00tree " + ones + "\n"),
			".git/objects/01/" + ones[2:]:  compress("tree 0\x0040000 folder\x00" + strings.Repeat("\x01", idSize)),
		},
	} {
		_, err := Open(files, ".").List(zeros)
		require.ErrorIs(t, err, errUnreadable, name)
	}
}

func FuzzPackedObject(f *testing.F) {
	f.Add(append([]byte{1 << 4}, compress("tree "+strings.Repeat("00", idSize))...), []byte("\x04\x05\x91\x01\x02\x03new"))
	f.Fuzz(func(t *testing.T, object, delta []byte) {
		content, _ := Open(onePack(object), ".").object(strings.Repeat("00", idSize), 0)
		require.LessOrEqual(t, len(content), maxFile)
		content, _ = applyDelta([]byte("base"), delta)
		require.LessOrEqual(t, len(content), maxFile)
	})
}
