//go:build dist

package dist

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/version"
)

func TestDeb(t *testing.T) {
	t.Parallel()
	const deb, vmm = "/packages/mitos_" + version.Release + "_amd64.deb", "qemu-system"
	m := bootMachine(t)
	daemon := func() string { return m.run("systemctl", "show", "--value", "--property=MainPID", "forkd") }

	m.run("dpkg", "--install", deb)
	require.Equal(t, "enabled", m.run("systemctl", "is-enabled", "forkd"))
	require.Empty(t, m.run("sh", "-c", "systemd-analyze verify --man=no forkd.service 2>&1"))
	require.Equal(t, "root 600 65", m.run("stat", "--format=%U %a %s", "/etc/mitos/token"))
	t.Log("the unit leaves the daemon what its disk store needs: devices, capabilities and the host's mounts")
	require.Contains(t, m.run("dpkg-deb", "--field", deb, "Recommends"), "xfsprogs")
	require.ElementsMatch(t, []string{"DevicePolicy=auto", "RuntimeDirectory="}, strings.Fields(m.run("systemctl", "show", "--property=DevicePolicy,DeviceAllow,RuntimeDirectory", "forkd")))
	const privileges = `readlink /proc/$0/ns/mnt; grep -E '^(CapEff|Seccomp):' /proc/$0/status`
	require.Equal(t, m.run("sh", "-c", privileges, "1"), m.run("sh", "-c", privileges, daemon()))
	require.Contains(t, failureOutput(t, m.command("mitos", "sandbox", "ls")), "unauthorized")
	m.run("sh", "-c", "mitos auth login < /etc/mitos/token")
	child := createAndFork(t, m.run)

	for _, change := range [][]string{{"systemctl", "restart", "forkd"}, {"dpkg", "--install", deb}} {
		before := daemon()
		m.run(change...)
		require.NotEqual(t, before, daemon(), change)
		requireInherited(t, m.run, child)
	}

	t.Log("removal is refused while the VMs cannot be paused")
	m.run("sh", "-c", "echo MITOS_OVERCOMMIT=0 >> /etc/default/forkd")
	require.Contains(t, failureOutput(t, m.command("dpkg", "--remove", "mitos")), "mitos stays installed")
	require.GreaterOrEqual(t, m.count(vmm), 2)
	m.run("sed", "-i", "$d", "/etc/default/forkd")

	t.Log("a purge leaves no process, and keeps the sandboxes")
	require.Contains(t, m.run("dpkg", "--purge", "mitos"), "kept in /var/lib/mitos")
	require.Zero(t, m.count(vmm)+m.count("forkd"))
	require.Empty(t, m.run("find", "/etc/default", "/etc/systemd", "/usr/bin", "-name", "forkd*"))
	m.run("test", "!", "-e", "/etc/mitos")
	m.run("dpkg", "--install", deb)
	m.run("sh", "-c", "mitos auth login < /etc/mitos/token")
	m.run("mitos", "sandbox", "resume", child)
	requireInherited(t, m.run, child)
}
