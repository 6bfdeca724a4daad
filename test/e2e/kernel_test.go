package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/kernel"
)

// layOutKernel copies the installed kernel to boot/mine in dir, and appends a byte so that it counts as a different kernel.
// It puts the modules in lib/modules, as a distribution's package does.
func layOutKernel(t *testing.T, dir string, state home.Dir, release string) {
	require.NoError(t, exec.Command("sh", "-ec", `cd "$0"; mkdir -p boot lib/modules/$2; cp "$1"/*.ko lib/modules/$2
		printf '%s.ko\n' virtio_mmio virtio_blk virtio_console virtio_net ext4 overlay | while read -r m; do [ -e "$1/$m" ] || echo $m; done > lib/modules/$2/modules.builtin
		echo | cat "$1"/vmlinux - > boot/mine`, dir, state.Kernel(), release).Run())
}

func TestEngineAKernelFromAnEarlierReleaseGetsItsBalloon(t *testing.T) {
	t.Parallel()
	const balloon = "virtio_balloon.ko"
	state, origin := newHome(t), t.TempDir()
	installed, err := kernel.Installed(state)
	require.NoError(t, err)
	require.Contains(t, installed.Modules, balloon)
	layOutKernel(t, origin, state, installed.Release)
	given := filepath.Join(origin, "boot", "mine")
	installed, err = kernel.Install(t.Context(), state, kernel.Source{Image: given, Origin: given})
	require.NoError(t, err)

	ensureAsOfEarlierRelease := func() *kernel.Kernel {
		editJSON(t, filepath.Join(state.Kernel(), "kernel.json"), func(record map[string]any) {
			delete(record, "balloon")
			record["modules"] = slices.DeleteFunc(record["modules"].([]any), func(name any) bool { return name == balloon })
		})
		require.NoError(t, os.Remove(filepath.Join(state.Kernel(), balloon)))
		ensured, err := kernel.Ensure(t.Context(), state)
		require.NoError(t, err)
		require.Equal(t, installed.ID, ensured.ID, "a new kernel id would cause every template to be rebuilt")
		return ensured
	}
	require.Equal(t, installed, ensureAsOfEarlierRelease())

	require.NoError(t, exec.Command("sh", "-c", `echo >> "$0"`, given).Run())
	kept := ensureAsOfEarlierRelease()
	require.NotContains(t, kept.Modules, balloon, "the module is not taken from a source whose kernel has changed")
	require.Equal(t, new(false), kept.Balloon)
}
