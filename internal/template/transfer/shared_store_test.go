package transfer_test

import (
	"context"
	"crypto/rand"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/template/transfer"
)

// encryptedNodes returns two nodes that share an encrypted store, and a function that counts the keys of pushed templates.
func encryptedNodes(t *testing.T) (nodes [2]transfer.Remotes, pushedKeys func() int) {
	objects, keyFile := backend.Disk(t.TempDir()), filepath.Join(t.TempDir(), "key")
	require.NoError(t, os.WriteFile(keyFile, []byte(rand.Text()+rand.Text()), 0o600))
	wrapper, err := kms.Open(t.Context(), keyFile)
	require.NoError(t, err)
	var keys *kms.Keyring
	for i := range nodes {
		keys = kms.NewKeyring(wrapper, objects)
		require.NoError(t, keys.Ensure(t.Context(), "root", ""))
		nodes[i].Store, err = store.NewEncrypted(t.Context(), objects, keys, "root")
		require.NoError(t, err)
	}
	return nodes, func() int {
		scopes, err := keys.Scopes(t.Context())
		require.NoError(t, err)
		return len(scopes) - 1
	}
}

// push publishes a template that has one new chunk. It calls meanwhile in the middle of the push, when that chunk is read.
func push(ctx context.Context, node transfer.Remotes, meanwhile func()) error {
	to, err := node.Open(ctx, "app", transfer.Access{})
	if err != nil {
		return err
	}
	content := []byte(rand.Text())
	file := store.File{Size: int64(len(content)), Chunks: []store.Ref{{ID: store.Sum(content), Length: len(content)}}}
	return to.Publish(ctx, store.Manifest{Files: map[string]store.File{"root": file}}, func(context.Context, store.ID) ([]byte, error) {
		meanwhile()
		return store.Compress(content), nil
	})
}

func TestAPushShredsTheKeyOfAConcurrentPushThatItReplaces(t *testing.T) {
	ctx := t.Context()
	nodes, pushedKeys := encryptedNodes(t)
	require.NoError(t, push(ctx, nodes[0], func() { assert.NoError(t, push(ctx, nodes[1], func() {})) }))
	require.Equal(t, 1, pushedKeys())
	checked, err := nodes[1].Store.Check(ctx)
	require.NoError(t, err)
	require.Equal(t, 1, checked.Manifests)
	require.Empty(t, checked.Damaged)
}

func TestARemovalDuringAPushLeavesNoManifestWithoutItsKey(t *testing.T) {
	for name, remover := range map[string]int{"on the same node": 0, "on another node": 1} {
		t.Run(name, func(t *testing.T) {
			ctx := t.Context()
			nodes, pushedKeys := encryptedNodes(t)
			require.NoError(t, push(ctx, nodes[0], func() {}))
			err := push(ctx, nodes[0], func() { assert.NoError(t, nodes[remover].Unpublish(ctx, "app", transfer.Access{})) })
			require.True(t, api.HasCode(err, api.CodeConflict), "%v", err)
			require.Zero(t, pushedKeys())
			collected, err := nodes[1].Store.Collect(ctx)
			require.NoError(t, err)
			require.Equal(t, 2, collected.Chunks)
		})
	}
}
