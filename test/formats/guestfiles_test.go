package formats

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/guestfiles"
	"mitos.run/mitos/internal/template/kernel"
)

func TestGuestFilesInstall(t *testing.T) {
	// The first release had no guest files package.
	samples, _ := fs.Glob(testdata, "testdata/*/guest-files.tar.gz")
	require.NotEmpty(t, samples)
	for _, sample := range samples {
		state, root := home.Dir(t.TempDir()), filepath.Join(t.TempDir(), "root")
		require.NoError(t, guestfiles.Install(t.Context(), state, sample))
		installed, err := kernel.Installed(state)
		require.NoError(t, err)
		initramfs, err := installed.Initramfs(nil)
		require.NoError(t, err)
		require.Contains(t, string(initramfs), "virtio_mmio.ko")

		source, err := guestfiles.Pack(state, "python")
		require.NoError(t, err)
		pack, err := source.Open(t.Context(), t.TempDir())
		require.NoError(t, err)
		require.Equal(t, []string{"LANG=C.UTF-8"}, pack.Config.Env)
		require.NoError(t, pack.WriteRoot(t.Context(), root))
		for path, want := range map[string]string{installed.Image(): "vmlinux", state.Busybox(): "busybox", root: "python"} {
			content, err := os.ReadFile(path)
			require.NoError(t, err)
			require.Equal(t, want, string(content))
		}
	}
}
