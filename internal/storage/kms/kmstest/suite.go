// Package kmstest holds the tests that every implementation of kms.KMS must pass.
package kmstest

import (
	"encoding/base64"
	"io/fs"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/storage/store/backend"
)

// Suite tests a KMS through several keyrings that share a folder, as nodes share a store.
func Suite(t *testing.T, wrapper kms.KMS) {
	ctx, objects := t.Context(), backend.Disk(t.TempDir())
	node := func() *kms.Keyring { return kms.NewKeyring(wrapper, objects) }

	var nodes sync.WaitGroup
	keys := make([][]byte, 8)
	for i := range keys {
		nodes.Go(func() {
			ring := node()
			err := ring.Ensure(ctx, "one", "a test")
			if assert.NoError(t, err) {
				keys[i], err = ring.Get(ctx, "one")
				assert.NoError(t, err)
			}
		})
	}
	nodes.Wait()
	for _, key := range keys {
		require.Len(t, key, 32)
		require.Equal(t, keys[0], key, "nodes that start at once agree")
	}
	stored, err := objects.Get(ctx, "scopes/one")
	require.NoError(t, err)
	require.NotContains(t, string(stored), base64.StdEncoding.EncodeToString(keys[0][:30]))

	require.NoError(t, objects.Put(ctx, "scopes/thief", stored))
	_, err = node().Get(ctx, "thief")
	require.Error(t, err, "a key unwraps only for its own scope")

	ring := node()
	require.NoError(t, ring.Ensure(ctx, "two", "a test"))
	other, err := node().Get(ctx, "two")
	require.NoError(t, err)
	require.NotEqual(t, keys[0], other)
	require.NoError(t, ring.Destroy(ctx, "two"))
	for _, ring := range []*kms.Keyring{ring, node()} {
		_, err = ring.Get(ctx, "two")
		require.ErrorIs(t, err, fs.ErrNotExist)
	}
}
