package filetree

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/test/fuzztest"
	oci "mitos.run/mitos/test/ocitest"
)

func hostileArchives(f *testing.F) {
	for _, entries := range [][]oci.Entry{
		{oci.Dir("d", 0o500), oci.File("d/a", 0o4755, "text"), oci.Link("b", "d/a"), oci.Symlink("d/up", "../.."), oci.File("empty", 0, "")},
		{oci.Symlink("out", "../outside"), oci.File("out/victim", 0o644, "evil")},
		{oci.Symlink("a", "../outside/victim"), oci.File("a", 0o644, "evil")},
		{oci.File("a/b/c", 0o644, "1"), oci.File("a", 0o644, "2"), oci.Dir("a", 0o755), oci.File("../outside/victim", 0o644, "evil")},
	} {
		f.Add(oci.Tar(f, entries...))
	}
}

// skipSparse skips the test for an archive with a sparse file larger than the archive, since reading its holes would only take time.
func skipSparse(t *testing.T, archive []byte) {
	for r := tar.NewReader(bytes.NewReader(archive)); ; {
		if header, err := r.Next(); err != nil {
			return
		} else if header.Size > int64(len(archive)) {
			t.Skip()
		}
	}
}

func requireWellFormed(t *testing.T, tree Tree) {
	for i, e := range tree {
		clean, err := CleanPath(e.Path)
		require.NoError(t, err)
		require.Equal(t, clean, e.Path)
		require.True(t, i == 0 || Compare(tree[i-1].Path, e.Path) < 0, "in order")
		if dir := path.Dir(e.Path); dir != "." {
			require.Equal(t, Folder, tree.Find(dir).Type)
		}
		end := int64(0)
		for _, piece := range e.Pieces {
			require.True(t, end <= piece.Offset && piece.Offset < piece.End() && piece.End() <= e.Size)
			end = piece.End()
		}
	}
}

func FuzzArchiveToTree(f *testing.F) {
	hostileArchives(f)
	f.Fuzz(func(t *testing.T, archive []byte) {
		skipSparse(t, archive)
		chunks := store.New(&fuzztest.Memory{})
		writer := chunks.NewWriter(t.Context())
		defer writer.Close()
		builder := NewBuilder(writer)
		if builder.AddTar(bytes.NewReader(archive)) != nil {
			return
		}
		tree, err := builder.Tree()
		require.NoError(t, err)
		requireWellFormed(t, tree)
		files, err := tree.Save(writer)
		require.NoError(t, errors.Join(err, writer.Flush()))
		loaded, err := Load(t.Context(), chunks, files)
		require.NoError(t, err)
		require.True(t, Equal(tree, loaded))
		require.NoError(t, loaded.Read(t.Context(), chunks, func(e Entry, content io.WriterTo) error {
			var read bytes.Buffer
			_, err := content.WriteTo(&read)
			require.True(t, e.Type != File || store.Sum(read.Bytes()) == e.Digest)
			return err
		}))
		require.NoError(t, loaded.WriteTar(t.Context(), chunks, io.Discard), "a tree that was accepted can be exported")
	})
}

func listingOf(tb testing.TB, tree ...Entry) []byte {
	chunks := store.New(&fuzztest.Memory{})
	writer := chunks.NewWriter(tb.Context())
	defer writer.Close()
	files, err := Tree(tree).Save(writer)
	require.NoError(tb, errors.Join(err, writer.Flush()))
	listing, err := chunks.ReadAll(tb.Context(), files[listingFile])
	require.NoError(tb, err)
	return listing
}

func FuzzListing(f *testing.F) {
	pieces := []Piece{{Ref: store.Ref{ID: store.ID{1}, Length: 2}}, {Ref: store.Ref{ID: store.ID{1}, Offset: 5, Length: 1}, Skip: 2}}
	link := Entry{Path: "l", Type: Symlink, Target: "/"}
	f.Add(listingOf(f, Entry{Path: "d", Type: Folder}, Entry{Path: "d/a", Type: File, Size: 9, Pieces: pieces}, link))
	f.Add(listingOf(f, Entry{Path: "../a", Type: File}))
	f.Add(listingOf(f, link, Entry{Path: "l/a", Type: File}))
	f.Add(listingOf(f, Entry{Path: "a", Type: File, Size: 1, Pieces: pieces}))
	f.Fuzz(func(t *testing.T, listing []byte) {
		if tree, err := decode(listing, []store.ID{{1}}); err == nil {
			requireWellFormed(t, tree)
		}
	})
}

func FuzzExtract(f *testing.F) {
	hostileArchives(f)
	f.Fuzz(func(t *testing.T, archive []byte) {
		skipSparse(t, archive)
		top := t.TempDir()
		inside, victim := filepath.Join(top, "inside"), filepath.Join(top, "outside", "victim")
		require.NoError(t, errors.Join(os.Mkdir(inside, 0o700), os.Mkdir(filepath.Dir(victim), 0o700), os.WriteFile(victim, []byte("safe"), 0o600)))
		_ = Extract(bytes.NewReader(archive), inside) // a failed extraction must stay inside the folder too
		var outside []string
		require.NoError(t, filepath.Walk(top, func(name string, info fs.FileInfo, err error) error {
			if info == nil {
				return nil // the file's absolute path is too long to examine
			} else if !Within(name, inside) {
				outside = append(outside, name)
			}
			require.Zero(t, info.Mode()&(fs.ModeSetuid|fs.ModeSetgid|fs.ModeDevice))
			return err
		}))
		require.Equal(t, []string{top, filepath.Dir(victim), victim}, outside)
		content, _ := os.ReadFile(victim)
		require.Equal(t, "safe", string(content))
	})
}

func TestAListingOfZerosIsRefusedAtItsFirstEntry(t *testing.T) {
	listing := append([]byte{listingVersion}, make([]byte, 16<<20)...)
	fuzztest.Within(t, 64<<10, func() {
		_, err := decode(listing, nil)
		require.ErrorIs(t, err, store.ErrCorrupt)
	})
}

func TestAFilePastTheLimitIsNotRead(t *testing.T) {
	var head bytes.Buffer
	require.NoError(t, tar.NewWriter(&head).WriteHeader(&tar.Header{Name: "a", Size: MaxBytes + 1}))
	source := &fuzztest.Flood{Head: head.String(), Unit: "a"}
	fuzztest.Within(t, 64<<10, func() { require.ErrorContains(t, NewBuilder(nil).AddTar(source), "too large") })
	require.Equal(t, head.Len(), source.Taken)
}

func TestALinkThatNoArchiveCouldHoldIsRefused(t *testing.T) {
	err := NewBuilder(nil).Add(&tar.Header{Typeflag: tar.TypeSymlink, Name: "a", Linkname: "b\x00c"}, nil)
	require.True(t, api.HasCode(err, api.CodeInvalidInput))
}
