package store_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/test/testbed"
)

type fixture struct {
	*store.Store
	t       *testing.T
	objects backend.Backend
	// future is a manifest as a later release might store it.
	future []byte
}

func newPlain(t *testing.T, objects backend.Backend) fixture {
	return fixture{store.New(objects), t, objects, store.Compress([]byte(`{"version": 2}`))}
}

// onEachBackend runs a test on a disk, on S3 and on an encrypted store.
func onEachBackend(t *testing.T, test func(*testing.T, fixture)) {
	inS3, env := testbed.S3(t)
	for name, value := range env {
		t.Setenv(name, value)
	}
	for name, location := range map[string]string{"disk": t.TempDir(), "s3": inS3} {
		t.Run(name, func(t *testing.T) {
			objects, err := backend.Open(t.Context(), location)
			require.NoError(t, err)
			test(t, newPlain(t, objects))
		})
	}
	t.Run("encrypted", func(t *testing.T) { test(t, newEncrypted(t)) })
}

func noise(size int) []byte {
	content := make([]byte, size)
	_, _ = rand.Read(content)
	return content
}

func (f fixture) names(folder string) (names []string) {
	require.NoError(f.t, f.objects.List(f.t.Context(), folder, func(o backend.Object) error { names = append(names, o.Name); return nil }))
	slices.Sort(names)
	return names
}

func (f fixture) write(name string, content []byte) (file store.File, added int64) {
	w := f.NewWriter(f.t.Context())
	defer w.Close()
	file, err := w.AddStream(bytes.NewReader(content))
	assert.NoError(f.t, err)
	assert.NoError(f.t, w.Commit(name, store.Manifest{Files: map[string]store.File{"f": file}}))
	return file, w.Added()
}

func (f fixture) holds(name string, want []byte) {
	m, err := f.Manifest(f.t.Context(), name)
	assert.NoError(f.t, err)
	got, err := f.ReadAll(f.t.Context(), m.Files["f"])
	assert.NoError(f.t, err)
	assert.True(f.t, bytes.Equal(want, got), name)
}

func (f fixture) collect() int {
	collected, err := f.Collect(f.t.Context())
	require.NoError(f.t, err)
	return collected.Chunks
}

func TestObjects(t *testing.T) {
	onEachBackend(t, func(t *testing.T, f fixture) {
		ctx := t.Context()
		_, err := f.objects.Get(ctx, "a/b")
		require.ErrorIs(t, err, fs.ErrNotExist)
		_, err = f.objects.Stat(ctx, "a/b")
		require.ErrorIs(t, err, fs.ErrNotExist)
		require.NoError(t, f.objects.Delete(ctx, "a/b"))
		require.Empty(t, f.names("a"))

		var versions []string
		for _, content := range []string{"", "one", "two"} {
			require.NoError(t, f.objects.Put(ctx, "a/b@c/d", []byte(content)))
			got, err := f.objects.Get(ctx, "a/b@c/d")
			require.NoError(t, err)
			require.Equal(t, content, string(got))
			object, err := f.objects.Stat(ctx, "a/b@c/d")
			require.NoError(t, err)
			require.NotContains(t, versions, object.Version)
			require.WithinDuration(t, time.Now(), object.Modified, time.Hour)
			versions = append(versions, object.Version)
		}
		require.NoError(t, f.objects.Put(ctx, "ab/c", nil))
		require.NoError(t, f.objects.List(ctx, "a", func(o backend.Object) error { assert.Equal(t, versions[2], o.Version); return nil }))
		require.Equal(t, []string{"a/b@c/d"}, f.names("a"))

		require.NoError(t, f.objects.Create(ctx, "once", []byte("first")))
		require.ErrorIs(t, f.objects.Create(ctx, "once", []byte("second")), fs.ErrExist)
		got, err := f.objects.Get(ctx, "once")
		require.NoError(t, err)
		require.Equal(t, "first", string(got))
		for range 2 {
			require.NoError(t, f.objects.Erase(ctx, "once"))
		}
		require.NoError(t, f.objects.Create(ctx, "once", nil))

		many := make([]string, 1100) // more than one page of an S3 listing
		for i := range many {
			many[i] = fmt.Sprintf("many/%04d", i)
		}
		require.NoError(t, store.Each(ctx, many, func(ctx context.Context, name string) error { return f.objects.Put(ctx, name, nil) }))
		require.Equal(t, many, f.names("many"))
		cancelled, cancel := context.WithCancel(ctx)
		require.Error(t, f.objects.List(cancelled, "many", func(backend.Object) error { cancel(); return nil }), "a list that is cut short says so")
		cancel()
	})
}

func TestContentIsSharedAndZerosAreLeftOut(t *testing.T) {
	onEachBackend(t, func(t *testing.T, f fixture) {
		data := noise(16 << 20)
		first := slices.Concat(data, make([]byte, 32<<20), bytes.Repeat([]byte("text "), 1<<20), make([]byte, 4<<20))
		file, added := f.write("first", first)
		f.holds("first", first)
		require.Less(t, file.Bytes(), int64(24<<20))
		require.Less(t, added, int64(17<<20), "text is compressed")

		shifted := slices.Concat([]byte("x"), data)
		_, added = f.write("shifted", shifted)
		f.holds("shifted", shifted)
		require.LessOrEqual(t, added, int64(2*store.MaxCompressed))
		require.Empty(t, f.names("pins"))
	})
}

func TestACorruptChunkIsNeverReturned(t *testing.T) {
	onEachBackend(t, func(t *testing.T, f fixture) {
		content := noise(1000)
		for _, damage := range [][]byte{nil, []byte("junk"), store.Compress(noise(1000)), store.Compress(make([]byte, 64<<20))} {
			file, _ := f.write("m", content)
			f.holds("m", content)
			require.NoError(t, f.objects.Put(t.Context(), f.names("chunks")[0], damage))
			checked, err := f.Check(t.Context())
			require.NoError(t, err)
			require.ErrorIs(t, checked.Damaged["m"], store.ErrCorrupt)
			_, err = f.ReadAll(t.Context(), file)
			require.True(t, store.Damaged(err))
			require.Len(t, f.names("corrupt"), 1)
		}
	})
}

func TestVerifySetsEveryCorruptChunkAside(t *testing.T) {
	onEachBackend(t, func(t *testing.T, f fixture) {
		// There are more chunks than Verify reads at once.
		contents, ids := make([][]byte, 50), []store.ID{}
		for i := range contents {
			contents[i] = noise(1000)
			f.write(fmt.Sprint(i), contents[i])
			ids = append(ids, store.Sum(contents[i]))
		}
		require.NoError(t, f.Verify(t.Context(), ids))
		for _, name := range f.names("chunks") {
			require.NoError(t, f.objects.Put(t.Context(), name, []byte("junk")))
		}
		require.ErrorIs(t, f.Verify(t.Context(), ids), store.ErrCorrupt)
		require.Len(t, f.names("corrupt"), len(ids))
		for _, content := range contents {
			f.write("again", content)
			f.holds("again", content)
		}
	})
}

func TestCollectRemovesOnlyWhatNothingKeeps(t *testing.T) {
	onEachBackend(t, func(t *testing.T, f fixture) {
		ctx, kept := t.Context(), noise(1000)
		f.write("kept", kept)
		f.write("twin", kept)
		f.write("held", noise(1000))
		f.write(store.Cached("kind", store.ID{}), noise(1000))
		w := f.NewWriter(ctx)
		held, err := w.Hold("held")
		require.NoError(t, err)
		listed, _ := w.Add(noise(1000))
		index, _ := w.AddStream(bytes.NewReader(listed[:]))
		index.Index = true
		require.NoError(t, w.Commit("index", store.Manifest{Files: map[string]store.File{"i": index}}))
		_, _ = w.Add(noise(1000))
		require.NoError(t, w.Flush())
		require.NoError(t, store.Each(ctx, []string{"twin", "held"}, f.Remove))
		require.NoError(t, f.Expire(ctx, time.Now().Add(-time.Hour)))
		require.Zero(t, f.collect())
		_, err = f.ReadAll(ctx, held.Files["f"])
		require.NoError(t, err)

		w.Close()
		require.NoError(t, f.objects.Put(ctx, "manifests/future", f.future))
		_, err = f.Collect(ctx)
		require.ErrorIs(t, err, jsonfile.ErrNewer)
		require.NoError(t, f.Remove(ctx, "future"))
		require.Equal(t, 2, f.collect(), "what was held, and what was never committed")
		require.NoError(t, f.Expire(ctx, time.Now().Add(time.Hour)))
		require.Equal(t, 1, f.collect())
		f.holds("kept", kept)
		_, err = f.Chunk(ctx, listed)
		require.NoError(t, err)
	})
}

// Each writer keeps reusing chunks that are garbage at that moment, which is when a collector could wrongly delete them.
func TestCollectBesideWriters(t *testing.T) {
	onEachBackend(t, func(t *testing.T, f fixture) {
		var writing, collecting sync.WaitGroup
		for writer := range 3 {
			name, contents := fmt.Sprint(writer), [][]byte{noise(100), noise(100)}
			writing.Go(func() {
				for round := range 40 {
					f.write(name, contents[round%2])
					f.holds(name, contents[round%2])
				}
			})
		}
		ctx, done := context.WithCancel(t.Context())
		removed := make([]int, 2)
		for i := range removed {
			collecting.Go(func() {
				for ctx.Err() == nil {
					collected, err := f.Collect(t.Context())
					assert.NoError(t, err)
					removed[i] += collected.Chunks
				}
			})
		}
		writing.Wait()
		done()
		collecting.Wait()
		require.Positive(t, removed[0]+removed[1]+f.collect())
		require.Len(t, f.names("chunks"), 3)
	})
}

func TestSplitFailsOnAStreamThatIsCutShort(t *testing.T) {
	_, err := store.Split(t.Context(), io.MultiReader(bytes.NewReader(noise(1000)), iotest.ErrReader(io.ErrUnexpectedEOF)), store.Hash)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestVerifySeesAnyChangeToASparseFile(t *testing.T) {
	for name, change := range map[string]func(*os.File){
		"data": func(f *os.File) { _, _ = f.WriteAt([]byte("x"), 1<<20) },
		"hole": func(f *os.File) { _, _ = f.WriteAt([]byte("x"), 8<<20) },
		"size": func(f *os.File) { _ = f.Truncate(1 << 29) },
	} {
		file, err := os.Create(filepath.Join(t.TempDir(), "f"))
		require.NoError(t, err)
		defer file.Close()
		_, _ = file.WriteAt(slices.Concat([]byte("data"), make([]byte, 1<<20)), 1<<20)
		require.NoError(t, file.Truncate(1<<30))
		described, err := store.SplitInPlace(t.Context(), file, store.Hash)
		require.NoError(t, err)
		require.Len(t, described.Chunks, 1)
		require.NoError(t, described.Verify(t.Context(), file))
		change(file)
		require.ErrorIs(t, described.Verify(t.Context(), file), store.ErrCorrupt, name)
	}
}

func TestImpossibleManifestsAreRefused(t *testing.T) {
	for _, chunks := range [][]store.Ref{
		{{Offset: -1, Length: 1}}, {{Offset: 99, Length: 2}}, {{Length: 0}}, {{Length: 10}, {Offset: 5, Length: 10}}, {{Offset: 1<<63 - 1, Length: 10}},
	} {
		encoded, err := store.Manifest{Files: map[string]store.File{"f": {Size: 100, Chunks: chunks}}}.Encode()
		require.NoError(t, err)
		_, err = store.DecodeManifest(encoded)
		require.ErrorIs(t, err, store.ErrCorrupt)
	}
}
