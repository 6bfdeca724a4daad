//go:build dist

package dist

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/testbed"
)

// machine is a separate systemd in its own namespaces, where packages can be installed. Its /var/lib/mitos starts as a copy of the seed.
type machine struct {
	t    *testing.T
	init int
}

func bootMachine(t *testing.T) *machine {
	t.Helper()
	if _, err := os.Stat("/lib/systemd/systemd"); err != nil || os.Geteuid() != 0 {
		testbed.Skip(t, "this test needs root, and systemd to be installed")
	}
	state, err := bed.NewHome(t.Context())
	require.NoError(t, err)
	cmd := exec.Command("./machine.sh", t.TempDir(), string(state), packaged(t, "."))
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWPID | syscall.CLONE_NEWNS | syscall.CLONE_NEWNET | syscall.CLONE_NEWCGROUP | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC,
		UseCgroupFD: true, CgroupFD: int(newCgroup(t).Fd()), Setsid: true,
	}
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		assert.NoError(t, cmd.Process.Kill())
		_ = cmd.Wait() // the error only reports the kill
		if t.Failed() {
			log, _ := os.ReadFile(filepath.Join(string(state), "units.log"))
			t.Logf("the units said:\n%s", log)
		}
	})
	m := &machine{t, cmd.Process.Pid}
	require.Eventually(t, func() bool {
		// Until process 1 has become systemd, a command would still see the host's root.
		name, _ := os.ReadFile("/proc/" + strconv.Itoa(m.init) + "/comm")
		return string(name) == "systemd\n" && m.command("systemctl", "is-system-running").Run() == nil
	}, time.Minute, 50*time.Millisecond)
	return m
}

func newCgroup(t *testing.T) *os.File {
	t.Helper()
	mounts := output(t, exec.Command("findmnt", "--noheadings", "--types", "cgroup2", "--output", "TARGET"))
	dir, err := os.MkdirTemp(strings.Fields(mounts)[0], "dist-test-")
	require.NoError(t, err)
	group, err := os.Open(dir)
	require.NoError(t, err)
	t.Cleanup(func() {
		var groups []string
		assert.NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				groups = append(groups, path)
			}
			return err
		}))
		for _, path := range slices.Backward(groups) {
			assert.NoError(t, os.Remove(path))
		}
		group.Close()
	})
	return group
}

func (m *machine) command(argv ...string) *exec.Cmd {
	cmd := exec.CommandContext(m.t.Context(), "nsenter", append([]string{"--target", strconv.Itoa(m.init), "--all"}, argv...)...)
	cmd.Env = []string{"PATH=/usr/sbin:/sbin:" + systemPath, "HOME=/root", "MITOS_URL=http://127.0.0.1:7070"}
	return cmd
}

func (m *machine) run(argv ...string) string {
	m.t.Helper()
	return output(m.t, m.command(argv...))
}

// count returns how many processes of this name run in the machine.
func (m *machine) count(name string) int {
	m.t.Helper()
	return strings.Count(m.run("sh", "-c", "cat /proc/[0-9]*/comm; true"), name)
}
