package e2e

// This file tests what a guest offers to an image: kernel modules, and the environment of a container.

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/vmm"
)

func TestModulesLoadOnDemandFromOneSharedDisk(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	parent := n.shell()
	const loaded = "cut -d' ' -f1 /proc/modules | grep -xE 'bridge|veth|tun|loop|nf_nat' | sort | xargs"
	require.Empty(t, parent.sh(loaded), "an idle sandbox loads no optional module")
	parent.sh("ip link add switch type bridge")

	child := parent.fork(1)[0]
	child.sh("ip link add port type veth && ip link set port master switch && tunctl -t tap")
	assert.Equal(t, "kept", child.sh("truncate -s 4M disk && mke2fs -F disk >/dev/null && mkdir mnt && mount -o loop disk mnt && echo kept > mnt/file && cat mnt/file"))
	child.sh("modprobe nf_nat")
	assert.Equal(t, "bridge loop nf_nat tun veth", child.sh(loaded))
	assert.Equal(t, "bridge", parent.sh(loaded))
	assert.NotZero(t, child.exec(api.ExecRequest{Command: "touch /lib/modules/$(uname -r)/file"}).ExitCode)

	n.buildDockerfile("app", "FROM shell", "RUN ip link add switch type bridge && rm -rf /lib /var")
	other := n.create(api.CreateRequest{Template: "app"})
	other.sh("modprobe veth")
	for _, b := range []*testSandbox{parent, child, other} {
		assert.True(t, sameFile(t, filepath.Join(n.Home.Kernel(), vmm.ModulesFile), filepath.Join(b.dir(), vmm.ModulesFile)))
	}
}

func TestAgentGivesImagesTheEnvironmentOfAContainer(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	asUser := func(line string) string {
		result := b.exec(api.ExecRequest{Command: line, User: "1000"})
		require.Zero(t, result.ExitCode, "%s: %s", line, result.Stderr)
		return result.Stdout
	}
	assert.Equal(t, "served\n", asUser("echo served > /tmp/page; httpd -p 80 -h /tmp; wget -qO- 127.0.0.1/page"))
	assert.Equal(t, "0\t2147483647\n1048576\n524288\n", asUser("cd /proc/sys; cat net/ipv4/ping_group_range vm/max_map_count fs/inotify/max_user_watches"))
	assert.Equal(t, "unlimited\n65536\n", asUser("ulimit -u; ulimit -n"))
	asUser("for name in null zero full random urandom ptmx fuse net/tun; do true <> /dev/$name || exit; done; touch /dev/shm/mine /dev/mqueue/mine; grep -q proc /etc/mtab")
	assert.Equal(t, "max\n", asUser("cat /sys/fs/cgroup/memory.max"), "runtimes read their limits at the root of the cgroups")

	s := b.openTerminal(client.Terminal{Size: api.TerminalSize{Cols: 80, Rows: 24}})
	s.await(t, "# ") // the shell's own line editor is under test, not the terminal's
	s.press("printf aé\x7fb | od -An -tx1\n")
	s.await(t, " 61 62\r\n")
	s.disconnect()
	assert.Equal(t, "C.UTF-8", b.sh("echo $LANG"))
	assert.Equal(t, "C\n", b.exec(api.ExecRequest{Command: "echo $LANG", Env: map[string]string{"LANG": "C"}}).Stdout)
}

func TestAgentFreezesProcessesThatLeaveTheirCommandsCgroup(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	// A container engine moves its containers as this does. They must stay inside the cgroup that the agent freezes.
	b.sh("mkdir /sys/fs/cgroup/container; sleep 600 >/dev/null 2>&1 & echo $! > /sys/fs/cgroup/container/cgroup.procs")
	assert.Equal(t, "0::/container", b.sh("cat /proc/$(pidof sleep)/cgroup"))
	assert.Equal(t, "0::/..", b.sh("cat /proc/1/cgroup"), "the agent is outside the root that commands see")
	assert.Contains(t, b.sh("ls -l /proc/1/fd"), "/sys/fs/cgroup/cgroup.freeze")
}
