//go:build dist

package dist

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/version"
)

const guestPackage = "mitos-guest-" + version.Release + "-amd64.tar.gz"

// newOfflineUser returns a user who has an empty state folder, and no apt on the PATH.
func newOfflineUser(t *testing.T) *user {
	t.Helper()
	dir, err := os.MkdirTemp(bed.Scratch, "home-")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, bed.RemoveHome(context.Background(), home.Dir(dir))) })
	return &user{t, home.Dir(dir), t.TempDir(), bed.Bin + ":" + pathOf(t, "env", "qemu-system-x86_64")}
}

// setUp returns a `mitos setup` command that can reach no registry. It starts the user's daemon, which inherits these variables.
func (u *user) setUp(args ...string) *exec.Cmd {
	return u.command(append([]string{"MITOS_PACK_REGISTRY=127.0.0.1:1", "MITOS_VMM=qemu", "mitos", "setup"}, args...)...)
}

func TestGuestFiles(t *testing.T) {
	t.Parallel()
	u, path := newOfflineUser(t), packaged(t, guestPackage)
	whole, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(u.dir, "half"), whole[:len(whole)/2], 0o644))
	require.Contains(t, failureOutput(t, u.setUp("--guest-files", "half")), "truncated")

	output(t, u.setUp("--guest-files", path, "--pack", "shell"))
	createAndFork(t, u.run)

	licenses := filepath.Join(u.state.GuestFiles(), "licenses")
	require.FileExists(t, licenses+"/busybox-static.copyright")
	require.Regexp(t, `(?s)busybox-static, built from busybox=\S+ and glibc=.* linux-\S+, built from linux.*=`, output(t, exec.Command("cat", licenses+"/README")))
	require.Contains(t, output(t, exec.Command("cat", licenses+"/common-licenses/GPL-2")), "GNU GENERAL PUBLIC LICENSE")
}

// The other tests leave the python pack out of the package, since it takes minutes to build.
func TestGuestFilesWithPython(t *testing.T) {
	t.Parallel()
	u := newOfflineUser(t)
	path := filepath.Join(u.dir, guestPackage)
	output(t, exec.Command("go", "run", "mitos.run/mitos/hack/guestpackage", path, "python"))
	output(t, u.setUp("--guest-files", path))
	require.Contains(t, u.run("MITOS_VMM=qemu", "mitos", "doctor"), "packs come from the installed guest files")
	require.Equal(t, "3.0", u.run("mitos", "run", "python", "-c", "import numpy; print(numpy.mean([1, 5]))"))
	u.run("mitos", "run", "test -s /usr/share/doc/python3-numpy/copyright && test -s /usr/share/common-licenses/GPL-2")
}
