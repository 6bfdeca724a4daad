package kms_test

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/storage/kms/kmstest"
)

func openFile(t *testing.T, content string) (kms.KMS, error) {
	path := filepath.Join(t.TempDir(), "key")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return kms.Open(t.Context(), path)
}

func TestKeyFile(t *testing.T) {
	secret := rand.Text() + rand.Text()
	wrapper, err := openFile(t, secret)
	require.NoError(t, err)
	kmstest.Suite(t, wrapper)

	wrapped, err := wrapper.Wrap(t.Context(), "scope", []byte("key"))
	require.NoError(t, err)
	for content, same := range map[string]bool{"\ufeff" + secret + "\r\n": true, secret + "x": false} {
		other, err := openFile(t, content)
		require.NoError(t, err)
		_, err = other.Unwrap(t.Context(), "scope", wrapped)
		require.Equal(t, same, err == nil)
	}
	_, err = openFile(t, "hunter2")
	require.True(t, api.HasCode(err, api.CodeInvalidInput))
	require.NotContains(t, err.Error(), "hunter2")
}
