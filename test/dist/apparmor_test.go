//go:build dist

package dist

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/util/version"
	"mitos.run/mitos/test/testbed"
)

// unpackAppArmor unpacks a Debian release's AppArmor into a folder. The folder's script "parser" runs that parser with the same release's C library.
// Debian 12 has AppArmor 3, and Debian 13 has AppArmor 4, as Ubuntu 24.04 does.
func unpackAppArmor(t *testing.T, suite string) string {
	t.Helper()
	if release, _ := os.ReadFile("/etc/os-release"); !strings.Contains(string(release), "\nID=debian\n") {
		testbed.Skip(t, "this test needs a Debian mirror")
	}
	mirror, err := apt.Find(t.Context())
	require.NoError(t, err)
	index, err := mirror.ForSuite(suite).Update(t.Context(), t.TempDir())
	require.NoError(t, err)
	root := t.TempDir()
	require.NoError(t, index.Extract(t.Context(), "apparmor", root))
	require.NoError(t, index.Extract(t.Context(), "libc6", root))
	// The script never loads a profile into the host's kernel.
	require.NoError(t, os.WriteFile(root+"/parser", []byte(`#!/bin/sh
root=$(dirname "$(realpath "$0")")
[ -d "$root/lib/x86_64-linux-gnu" ] && usr=$root || usr=$root/usr
exec "$usr/lib/x86_64-linux-gnu/ld-linux-x86-64.so.2" --library-path "$usr/lib/x86_64-linux-gnu" "$usr/sbin/apparmor_parser" \
  --config-file=/dev/null --base "$root/etc/apparmor.d" --skip-kernel-load --skip-cache "$@"
`), 0o755))
	// The package's install script would create these folders.
	for _, folder := range []string{"home.d", "multiarch.d", "xdg-user-dirs.d"} {
		require.NoError(t, os.MkdirAll(filepath.Join(root, "etc/apparmor.d/tunables", folder), 0o755))
	}
	return root
}

func TestAppArmorProfile(t *testing.T) {
	t.Parallel()
	current := unpackAppArmor(t, "trixie")

	t.Run("doctor offers a profile for a tarball", func(t *testing.T) {
		install, prefix := installer(t)
		output(t, install)
		require.NoError(t, os.Chmod(filepath.Dir(prefix), 0o755))
		// Imitate a host that restricts user namespaces: use a namespace that may create no others, and fake Ubuntu's sysctl.
		doctor := newUser(t, prefix+"/bin").command("unshare", "--map-root-user", "--mount", "sh", "-ec", `echo 0 > /proc/sys/user/max_user_namespaces
			mount -t tmpfs tmpfs /proc/sys/kernel; echo 1 > /proc/sys/kernel/apparmor_restrict_unprivileged_userns; mitos doctor`)
		said := failureOutput(t, doctor)
		offer := regexp.MustCompile("fix: Run `(.*) \\| sudo tee /etc/apparmor.d/(\\S+) ").FindStringSubmatch(said)
		require.NotNil(t, offer, said)
		profile := filepath.Join(t.TempDir(), offer[2])
		require.NoError(t, os.WriteFile(profile, []byte(output(t, exec.Command("sh", "-c", offer[1]))), 0o644))
		require.Contains(t, output(t, exec.Command("cat", profile)), prefix+"/bin/{forkd,mitos}")
		output(t, exec.Command(current+"/parser", profile))
		require.Equal(t, offer[2], output(t, exec.Command(current+"/parser", "--names", profile)))
	})

	t.Run("the deb installs a profile only if the parser accepts it", func(t *testing.T) {
		const deb, profile = "/packages/mitos_" + version.Release + "_amd64.deb", "/etc/apparmor.d/mitos"
		m := bootMachine(t)
		useAppArmor := func(root string) {
			copyIn := m.command("sh", "-ec", "rm -rf /opt/aa; mkdir -p /opt/aa /etc/apparmor.d; tar -C /opt/aa -x; ln -sf /opt/aa/parser /usr/sbin/apparmor_parser")
			copyIn.Stdin = strings.NewReader(output(t, exec.Command("tar", "-C", root, "-c", ".")))
			output(t, copyIn)
		}
		useAppArmor(unpackAppArmor(t, "bookworm"))
		m.run("dpkg", "--install", deb)
		m.run("test", "!", "-e", profile)

		useAppArmor(current)
		m.run("dpkg", "--install", deb)
		require.Contains(t, m.run("cat", profile), `profile mitos "/usr/bin/{forkd,mitos}"`)
		m.run("dpkg", "--remove", "mitos")
		m.run("test", "!", "-e", profile)

		t.Log("an operator's own profile is left alone")
		m.run("sh", "-c", "echo '# mine' > "+profile)
		m.run("dpkg", "--install", deb)
		m.run("dpkg", "--purge", "mitos")
		require.Equal(t, "# mine", m.run("cat", profile))
	})
}
