package kernel

import (
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
)

func TestEnsureSuggestsGuestFilesWhenThereIsNoKernel(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	found, err := Ensure(t.Context(), home.Dir(t.TempDir()))
	if err == nil {
		require.Equal(t, "this host", found.Origin, "only the host's own kernel can be had without apt")
		return
	}
	require.ErrorContains(t, err, "no apt mirror")
	require.Contains(t, api.AsError(err).Remediation, "mitos setup --guest-files")
}
