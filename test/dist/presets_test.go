//go:build dist

package dist

import (
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/template/registries"
	"mitos.run/mitos/internal/util/version"
)

func TestPresetsNeedNoClientOnTheServer(t *testing.T) {
	t.Parallel()
	install, prefix := installer(t)
	output(t, install)
	u := newUser(t)
	u.path = prefix + "/bin:" + pathOf(t, "env", "qemu-system-x86_64")
	sandbox := u.run("mitos", "sandbox", "create", "--image", "shell")
	for _, registry := range registries.All() {
		require.Contains(t, u.run("mitos", "sandbox", "network", sandbox, "--allow", registry.Name), registry.Name)
	}

	deb, wheel := packaged(t, "mitos_"+version.Release+"_amd64.deb"), packaged(t, "mitos-"+version.Release+"-py3-none-manylinux_2_17_x86_64.whl")
	require.Contains(t, output(t, exec.Command("dpkg-deb", "--contents", deb)), "./usr/"+registries.PackagedFile)
	require.Contains(t, output(t, exec.Command("python3", "-m", "zipfile", "--list", wheel)), ".data/data/"+registries.PackagedFile)
}
