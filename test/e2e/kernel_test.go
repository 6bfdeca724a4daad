package e2e

import (
	"bytes"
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
	require.NoError(t, exec.Command("sh", "-ec", `cd "$0"; mkdir -p boot lib/modules/$2/kernel; cp "$1"/*.ko lib/modules/$2/kernel
		printf '%s.ko\n' virtio_mmio virtio_blk virtio_console virtio_net ext4 overlay | while read -r m; do [ -e "$1/$m" ] || echo $m; done > lib/modules/$2/modules.builtin
		echo | cat "$1"/vmlinux - > boot/mine`, dir, state.Kernel(), release).Run())
}

func TestEngineAKernelFromAnEarlierReleaseGetsItsBalloonAndModules(t *testing.T) {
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
			delete(record, "all_modules")
			record["modules"] = slices.DeleteFunc(record["modules"].([]any), func(name any) bool { return name == balloon })
		})
		require.NoError(t, os.Remove(filepath.Join(state.Kernel(), balloon)))
		require.NoError(t, os.Remove(installed.ModulesDisk()))
		ensured, err := kernel.Ensure(t.Context(), state)
		require.NoError(t, err)
		require.Equal(t, installed.ID, ensured.ID, "a new kernel id would cause every template to be rebuilt")
		return ensured
	}
	require.Equal(t, installed, ensureAsOfEarlierRelease())
	intact, err := os.ReadFile(installed.ModulesDisk())
	require.NoError(t, err)

	require.NoError(t, os.Remove(installed.ModulesDisk()))
	require.NoError(t, os.WriteFile(installed.ModulesDisk(), make([]byte, len(intact)), 0o600))
	_, err = kernel.Ensure(t.Context(), state)
	require.NoError(t, err)
	repaired, err := os.ReadFile(installed.ModulesDisk())
	require.NoError(t, err)
	require.True(t, bytes.Equal(intact, repaired), "a damaged disk is made again, with the same content")

	require.NoError(t, exec.Command("sh", "-c", `echo >> "$0"`, given).Run())
	kept := ensureAsOfEarlierRelease()
	require.NotContains(t, kept.Modules, balloon, "the module is not taken from a source whose kernel has changed")
	require.Equal(t, new(false), kept.Balloon)
	require.False(t, kept.HasModulesDisk())
	term := terminal{t: t, home: state, dir: origin}
	require.Equal(t, "ok", term.mitos("run", "--image", "shell", "echo", "ok"), "a guest boots without the disk of modules")
	require.Contains(t, term.mitos("doctor"), "without its modules")

	require.NoError(t, exec.Command("truncate", "--size=-1", given).Run())
	term.mitos("setup", "--pack", "shell")
	term.mitos("run", "--image", "shell", "ls /lib/modules/*/modules.dep")
}
