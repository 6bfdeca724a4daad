package filetree

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	oci "mitos.run/mitos/test/ocitest"
)

func describe(t *testing.T, archive []byte) map[string]string {
	described := map[string]string{}
	for r := tar.NewReader(bytes.NewReader(archive)); ; {
		h, err := r.Next()
		if err == io.EOF {
			return described
		}
		require.NoError(t, err)
		content, _ := io.ReadAll(r)
		described[h.Name] = fmt.Sprintf("%c %o %d %q %s", h.Typeflag, h.Mode, h.ModTime.UnixNano(), h.Linkname, store.Sum(content))
	}
}

func TestRandomTreesRoundTrip(t *testing.T) {
	for seed := range byte(10) {
		source := rand.NewChaCha8([32]byte{seed})
		random, chunks := rand.New(source), store.New(backend.Disk(t.TempDir()))
		folders, entries := []string{""}, []oci.Entry{}
		for i := range 300 {
			name := fmt.Sprint(folders[random.IntN(len(folders))], []string{"a", "a b", "a.b", "\xff\xfe", "-", "é\n"}[random.IntN(6)], i)
			content := make([]byte, []int{0, 1, 5000, 60_000, 1 << 20}[random.IntN(4)+random.IntN(20)/19])
			_, _ = source.Read(content[:random.IntN(len(content)+1)])
			entry := oci.File(name, random.Int64N(0o10000), string(content))
			switch random.IntN(6) {
			case 0:
				entry, folders = oci.Dir(name, random.Int64N(0o10000)), append(folders, name+"/")
			case 1:
				entry = oci.Symlink(name, "../../\xff")
				entry.Mode = 0o777
			}
			entry.ModTime, entry.Format = entry.ModTime.AddDate(2000, 0, 0).Add(time.Duration(random.Int64N(1e17))), tar.FormatPAX
			entries = append(entries, entry)
		}
		archive, w := oci.Tar(t, entries...), chunks.NewWriter(t.Context())
		builder := NewBuilder(w)
		require.NoError(t, builder.AddTar(bytes.NewReader(archive)))
		tree, err := builder.Tree()
		require.NoError(t, err)
		files, err := tree.Save(w)
		require.NoError(t, err)
		require.NoError(t, w.Commit("tree", store.Manifest{Files: files}))
		w.Close()
		_, err = chunks.Collect(t.Context())
		require.NoError(t, err)

		loaded, err := Load(t.Context(), chunks, files)
		require.NoError(t, err)
		var back bytes.Buffer
		require.NoError(t, loaded.WriteTar(t.Context(), chunks, &back))
		require.Equal(t, describe(t, archive), describe(t, back.Bytes()), "seed %d", seed)

		reader := loaded.Files(t.Context(), chunks)
		for _, entry := range loaded {
			file := reader.Open(entry.Path)
			require.Equal(t, entry.Type == File, file != nil)
			if file != nil {
				content, err := io.ReadAll(file) // in many reads, at uneven offsets
				require.NoError(t, err)
				require.Equal(t, entry.Digest, store.Sum(content))
			}
		}
	}
}

func TestNoEntryLeadsOutside(t *testing.T) {
	w := store.New(backend.Disk(t.TempDir())).NewWriter(t.Context())
	defer w.Close()
	for _, archive := range [][]byte{
		oci.Tar(t, oci.File("../out", 0o644, "")),
		oci.Tar(t, oci.File("/out", 0o644, "")),
		oci.Tar(t, oci.File(strings.Repeat("n", 256), 0o644, "")),
		oci.Tar(t, oci.Symlink("link", "/etc"), oci.File("link/deep/passwd", 0o644, "")),
		oci.Tar(t, oci.Link("link", "/etc/passwd")),
		oci.Tar(t, oci.File("cut", 0o644, strings.Repeat("x", 2000)))[:1000],
		oci.Tar(t, oci.File("cut", 0o644, strings.Repeat("x", 1<<20)))[:1<<19],
		oci.Tar(t, oci.File("cut", 0o644, "x"))[:512],
	} {
		require.True(t, api.HasCode(NewBuilder(w).AddTar(bytes.NewReader(archive)), api.CodeInvalidInput))
	}
	builder := NewBuilder(w)
	require.NoError(t, builder.AddTar(bytes.NewReader(oci.Tar(t, oci.File("d/f", 0o644, ""), oci.Symlink("d", "/etc"), oci.File("d.e", 0o644, "")))))
	tree, err := builder.Tree()
	require.NoError(t, err)
	require.Equal(t, []string{"d", "d.e"}, []string{tree[0].Path, tree[1].Path})
}

func TestABuilderDoesNotKeepLargeHeaders(t *testing.T) {
	const links, padding = 100, 512 << 10
	w := store.New(backend.Disk(t.TempDir())).NewWriter(t.Context())
	defer w.Close()
	inUse := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	builder, before := NewBuilder(w), inUse()
	for i := range links {
		// Text that is not ASCII goes into the extended header, beside the padding.
		link := oci.Symlink(fmt.Sprint("é", i), "è")
		link.PAXRecords = map[string]string{"comment": strings.Repeat("x", padding)}
		require.NoError(t, builder.AddTar(bytes.NewReader(oci.Tar(t, link))))
	}
	require.Less(t, inUse()-before, int64(links*padding/10))
	tree, err := builder.Tree()
	require.NoError(t, err)
	require.Len(t, tree, links)
}

func TestDropNewFilesKeepsFoldersAndWhatTheBaseHas(t *testing.T) {
	writer := store.New(backend.Disk(t.TempDir())).NewWriter(t.Context())
	defer writer.Close()
	files := NewBuilder(writer)
	files.Begin(Tree{{Path: "old", Type: File}})
	for _, header := range []*tar.Header{{Name: "old", Typeflag: tar.TypeReg}, {Name: "new", Typeflag: tar.TypeReg}, {Name: "folder", Typeflag: tar.TypeDir}} {
		require.NoError(t, files.Add(header, strings.NewReader("")))
	}
	files.DropNewFiles(func(string) bool { return true })
	tree, err := files.Tree()
	require.NoError(t, err)
	require.Len(t, tree, 2)
	require.Nil(t, tree.Find("new"))
}
