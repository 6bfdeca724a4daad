package e2e

import (
	"archive/tar"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	oci "mitos.run/mitos/test/ocitest"
)

const nobody = 65534

// newUnprivilegedNode runs a daemon that is not root. It copies the programs and the shell pack to a folder that the daemon's user can read.
func newUnprivilegedNode(t *testing.T) (n *node, dir string) {
	t.Helper()
	if os.Geteuid() != 0 {
		return newNode(t), t.TempDir()
	}
	dir, err := os.MkdirTemp("", "mitos-user-")
	require.NoError(t, err)
	state := home.Dir(filepath.Join(dir, "state"))
	t.Cleanup(func() {
		assert.NoError(t, bed.RemoveHome(context.Background(), state))
		assert.NoError(t, os.RemoveAll(dir))
	})
	output, err := exec.Command("sh", "-ec", `cd "$0"; mkdir -p state/templates; cp "$1"/forkd "$1"/mitos-agent .
		cp -a "$2"/.mitos-home "$2"/kernel "$2"/busybox state; cp -a "$2"/templates/mitos-default-shell.* state/templates; chown -R 65534:65534 .`,
		dir, bed.Bin, string(newHome(t))).CombinedOutput()
	require.NoError(t, err, "%s", output)
	return startNode(t, state, "", func() *exec.Cmd {
		cmd := bed.Daemon(state)
		cmd.Path, cmd.Dir = filepath.Join(dir, "forkd"), dir
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		return cmd
	}), dir
}

func TestImageConvertedWithoutRoot(t *testing.T) {
	t.Parallel()
	n, dir := newUnprivilegedNode(t)
	owned := oci.File("sealed/owned", 0o4750, "secret")
	owned.Uid, owned.Gid = 70000, 42
	capable := oci.File("capable/grep", 0o755, busybox(t))
	capable.PAXRecords = map[string]string{"SCHILY.xattr.security.capability": "\x01\x00\x00\x02\x00\x20" + strings.Repeat("\x00", 14)} // cap_net_raw=ep
	device := oci.Entry{Header: tar.Header{Typeflag: tar.TypeChar, Name: "zero", Mode: 0o666, Devmajor: 1, Devminor: 5}}
	image := oci.Layout(t, filepath.Join(dir, "image"), imageOf(t, v1.Config{}, oci.Dir("sealed", 0o555), owned, oci.Link("twin", "sealed/owned"), capable, device))
	require.NoError(t, exec.Command("chmod", "-R", "a+rX", image).Run())

	b := n.create(api.CreateRequest{Image: image})
	assert.Equal(t, "555 0:0\n4750 70000:42\n666 0:0", b.sh("stat -c '%a %u:%g' /sealed /sealed/owned /zero"))
	assert.Equal(t, b.sh("stat -c '%i 2' /twin"), b.sh("stat -c '%i %h' /sealed/owned"))
	assert.Equal(t, "CapEff:\t0000000000002000\n", b.exec(api.ExecRequest{Argv: []string{"/capable/grep", "CapEff", "/proc/self/status"}, User: "1234"}).Stdout)
}

func TestUnprivilegedDaemonForksAndAdopts(t *testing.T) {
	t.Parallel()
	n, _ := newUnprivilegedNode(t)
	parent := n.shell()
	sum := parent.sh("head -c 1048576 /dev/urandom > seed; cat $(yes seed | head -n 20) > data; md5sum data")
	n.restart(syscall.SIGKILL)
	child := parent.fork(1)[0]
	require.Equal(t, sum, child.sh("md5sum data"))
	requireConfined(t, parent, child)
}

func TestVMMIsConfined(t *testing.T) {
	t.Parallel()
	parent := newNode(t).shell()
	parent.sh("echo data > file; sync")
	requireConfined(t, parent, parent.fork(1)[0])
}

// requireConfined checks the confinement of each sandbox's VMM, as the host's /proc reports it.
func requireConfined(t *testing.T, sandboxes ...*testSandbox) {
	t.Helper()
	for _, b := range sandboxes {
		proc := fmt.Sprintf("/proc/%d/", b.pid())
		status, err := os.ReadFile(proc + "status")
		require.NoError(t, err)
		want := []string{"CapEff:\t0000000000000000", "CapPrm:\t0000000000000000"}
		// Under its jailer, Firecracker has no seccomp filter but its own, and only the official builds include that filter.
		if _, err := os.Stat(proc + "root/dev/fd"); err == nil {
			want = append(want, "Seccomp:\t2", "NoNewPrivs:\t1")
		}
		for _, line := range want {
			assert.Contains(t, string(status), line)
		}
		assert.NotContains(t, string(status), "Uid:\t0\t")

		for _, kind := range []string{"mnt", "net", "pid"} {
			theirs, err := os.Readlink(proc + "ns/" + kind)
			require.NoError(t, err)
			ours, _ := os.Readlink("/proc/self/ns/" + kind)
			assert.NotEqual(t, ours, theirs)
		}
		assert.NoDirExists(t, proc+"root"+string(b.node.Home))
		assert.NoFileExists(t, proc+"root/etc/passwd")
		requireSharedFilesUnwritable(t, proc, b.dir())
	}
}

// requireSharedFilesUnwritable checks that a VMM has no snapshot file open for writing, and has no permission to write to any.
func requireSharedFilesUnwritable(t *testing.T, proc, dir string) {
	t.Helper()
	own := map[uint64]bool{}
	for _, name := range names(dir) {
		var stat syscall.Stat_t
		require.NoError(t, syscall.Stat(filepath.Join(dir, name), &stat))
		// Firecracker's disk has a second link, in its own folder.
		own[stat.Ino] = stat.Nlink == 1 || name == "scratch" && stat.Nlink == 2
	}
	shared := 0
	for _, fd := range names(proc + "fd") {
		path := proc + "fd/" + fd
		var link, file syscall.Stat_t
		if syscall.Lstat(path, &link) != nil || syscall.Stat(path, &file) != nil || file.Mode&syscall.S_IFMT != syscall.S_IFREG || file.Nlink == 0 || own[file.Ino] {
			continue
		}
		target, _ := os.Readlink(path)
		shared++
		assert.Zero(t, link.Mode&syscall.S_IWUSR, "%s is shared, and open for writing", target)
		assert.Zero(t, file.Mode&0o222, "%s is shared, and could be opened for writing", target)
	}
	assert.Positive(t, shared)

	maps, err := os.ReadFile(proc + "maps")
	require.NoError(t, err)
	assert.Regexp(t, `rw-p .*/memory\b`, string(maps))
	assert.NotRegexp(t, `rw-s .*/memory\b`, string(maps))
}

func TestGuestReachesNothing(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	b := newNode(t).shell()
	require.Equal(t, "06:00:c0:00:00:02", b.sh("cat /sys/class/net/eth0/address"))

	// The host's end of the guest's link is the only device in its namespace besides loopback, so no packet can be forwarded from there.
	devices, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/dev", b.pid()))
	require.NoError(t, err)
	for line := range strings.Lines(string(devices)) {
		if name, _, isDevice := strings.Cut(strings.TrimSpace(line), ":"); isDevice {
			require.Contains(t, []string{"lo", "tap0"}, name)
		}
	}
	port := listener.Addr().(*net.TCPAddr).Port
	go greet(listener)
	require.Empty(t, b.exec(api.ExecRequest{Command: fmt.Sprintf("nc -w 5 192.0.0.1 %d < /dev/null", port)}).Stdout)
}
