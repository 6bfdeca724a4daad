package store_test

import (
	"bytes"
	"crypto/rand"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
)

func newEncrypted(t *testing.T) fixture {
	dir := t.TempDir()
	keyFile := filepath.Join(t.TempDir(), "key")
	require.NoError(t, os.WriteFile(keyFile, []byte(rand.Text()+rand.Text()), 0o600))
	wrapper, err := kms.Open(t.Context(), keyFile)
	require.NoError(t, err)
	keys := kms.NewKeyring(wrapper, backend.Disk(t.TempDir()))
	require.NoError(t, keys.Ensure(t.Context(), "root", ""))
	chunks, err := store.NewEncrypted(t.Context(), backend.Disk(dir), keys, "root")
	require.NoError(t, err)
	return fixture{chunks, t, backend.Disk(dir), []byte("mitos-sealed 2 root\n")}
}

func (f fixture) in(scope string) fixture {
	require.NoError(f.t, f.AddScope(f.t.Context(), scope, ""))
	f.Store = f.In(scope)
	return f
}

// reveals reports whether any object has the secret in its name, or in its content as stored or decompressed.
func (f fixture) reveals(secret []byte) bool {
	for _, name := range f.names(".") {
		stored, err := f.objects.Get(f.t.Context(), name)
		require.NoError(f.t, err)
		expanded, _ := store.Expand(stored, backend.MaxObject)
		if bytes.Contains(bytes.Join([][]byte{[]byte(name), stored, expanded}, nil), secret) {
			return true
		}
	}
	return false
}

func TestAnEncryptedStoreRevealsNeitherContentNorIDs(t *testing.T) {
	content := bytes.Repeat([]byte("a marker "), 100)
	for plain, f := range map[bool]fixture{true: newPlain(t, backend.Disk(t.TempDir())), false: newEncrypted(t)} {
		f.write("m", content)
		require.Equal(t, plain, f.reveals([]byte("a marker a marker")))
		require.Equal(t, plain, f.reveals([]byte(store.Sum(content).String())))
	}
}

func TestShreddingAScopeLeavesWhatOthersShare(t *testing.T) {
	ctx, f := t.Context(), newEncrypted(t)
	batch, surviving := f.in("batch"), f.in("surviving")
	shared, cached := noise(1000), store.Cached("steps", store.ID{})
	batch.write("own", noise(1000))
	batch.write(cached, noise(1000))
	batch.write("first", shared)
	_, added := surviving.write("second", shared)
	require.Zero(t, added)

	require.NoError(t, f.Shred(ctx, "batch"))
	surviving.holds("second", shared)
	_, err := f.Manifest(ctx, cached)
	require.ErrorIs(t, err, fs.ErrNotExist)
	checked, err := f.Check(ctx)
	require.NoError(t, err)
	require.Len(t, checked.Damaged, 2)
	require.ErrorContains(t, checked.Damaged["own"], "the key of batch is gone")
	_, err = f.Collect(ctx)
	require.ErrorIs(t, err, store.ErrCorrupt, "the key may only have been mislaid")

	require.NoError(t, f.Remove(ctx, "own"))
	require.NoError(t, f.Remove(ctx, "first"))
	require.Equal(t, 2, f.collect())
	surviving.holds("second", shared)
}

func TestAnEncryptedManifestCannotBeForgedOrMoved(t *testing.T) {
	ctx, f := t.Context(), newEncrypted(t)
	f.write("theirs", noise(1000))
	moved, err := f.objects.Get(ctx, "manifests/theirs")
	require.NoError(t, err)
	forged, err := store.Manifest{}.Encode()
	require.NoError(t, err)
	for _, stored := range [][]byte{moved, forged} {
		require.NoError(t, f.objects.Put(ctx, "manifests/ours", stored))
		_, err = f.Manifest(ctx, "ours")
		require.ErrorIs(t, err, store.ErrCorrupt)
	}
}
