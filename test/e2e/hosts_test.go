package e2e

// These tests cover hosts with unusual limits, such as no ptrace or a noexec state folder, and how disks and memory are kept on the host.

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm/diskstore"
)

const noPtraceVariable = "MITOS_TEST_WITHOUT_PTRACE"

// withoutPtrace makes a command start as this test binary, whose TestMain then calls execWithoutPtrace.
func withoutPtrace(cmd *exec.Cmd) *exec.Cmd {
	cmd.Env, cmd.Path = append(cmd.Env, noPtraceVariable+"="+cmd.Path), "/proc/self/exe"
	return cmd
}

// execWithoutPtrace replaces this process with the program, under a seccomp filter that denies ptrace as a container's filter might.
func execWithoutPtrace(program string) error {
	runtime.LockOSThread()
	instructions := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_PTRACE, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	filter := unix.SockFprog{Len: uint16(len(instructions)), Filter: &instructions[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&filter))); errno != 0 {
		return errno
	}
	return syscall.Exec(program, os.Args, os.Environ())
}

func (b *testSandbox) runsOnFirecracker() bool {
	_, err := os.Stat(filepath.Join(b.dir(), "firecracker.json"))
	return err == nil
}

func TestAHostWithoutPtrace(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	first := n.shell()
	first.sh("echo layered | tee /dev/shm/note > note")
	layered, onFirecracker := first.checkpoint(), first.runsOnFirecracker()
	n.command = func() *exec.Cmd { return withoutPtrace(bed.Daemon(n.Home)) }
	n.restart(syscall.SIGTERM)
	report, _ := withoutPtrace(bed.Command(t.Context(), n.Home, "mitos", "doctor")).CombinedOutput()

	if !onFirecracker {
		assert.Regexp(t, `fail +ptrace`, string(report))
		_, err := n.Create(t.Context(), api.CreateRequest{Image: "shell"})
		assert.Contains(t, requireCode(t, api.CodeBootFailed, err).Cause, "ptrace is not allowed")
		return
	}
	assert.Regexp(t, `warn +ptrace +each snapshot copies all`, string(report))
	restored := n.create(api.CreateRequest{Snapshot: layered})
	restored.sh("echo flat | tee -a /dev/shm/note >> note")
	assert.Equal(t, "layered\nflat\nlayered\nflat", restored.fork(1)[0].fork(1)[0].sh("cat note /dev/shm/note"))
	assert.Equal(t, "layered", first.fork(1)[0].sh("cat /dev/shm/note"))
}

func TestAStateFolderThatIsNoexecAndNodev(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("SKIPPED: mounting a folder takes root")
	}
	state := newHome(t)
	require.NoError(t, unix.Mount(string(state), string(state), "", unix.MS_BIND, ""))
	t.Cleanup(func() { assert.NoError(t, unix.Unmount(string(state), unix.MNT_DETACH)) })
	require.NoError(t, unix.Mount("", string(state), "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_NOEXEC|unix.MS_NODEV|unix.MS_NOSUID, ""))
	parent := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state) }).shell()
	parent.sh("echo kept > note")
	require.Equal(t, "kept", parent.fork(1)[0].sh("cat note"))

	if parent.runsOnFirecracker() {
		installed := filepath.Join(string(state), "copied-firecracker")
		require.NoError(t, os.WriteFile(installed, nil, 0o755))
		doctor := bed.Command(t.Context(), state, "mitos", "doctor")
		doctor.Env = append(doctor.Env, "MITOS_FIRECRACKER="+installed)
		report, _ := doctor.CombinedOutput()
		assert.Contains(t, string(report), "mounted noexec")
	}
}

// bytesWritten returns how many bytes the daemon has written or copied, to any file.
func (n *node) bytesWritten() (total int64) {
	counters, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", n.PID))
	require.NoError(n.t, err)
	_, rest, _ := strings.Cut(string(counters), "wchar:")
	_, err = fmt.Sscan(rest, &total)
	require.NoError(n.t, err)
	return total
}

func TestAForkCopiesADiskOnlyWhereItMust(t *testing.T) {
	t.Parallel()
	const data, children, slack = 32 << 20, 2, 12 << 20
	n := newNode(t)
	parent := n.shell()
	sum := parent.sh("head -c 1048576 /dev/urandom > seed; cat $(yes seed | head -n 32) | dd of=data bs=256k iflag=fullblock oflag=direct; sync; cat $(yes seed | head -n 32) | md5sum")
	allowed := int64(slack)
	if parent.runsOnFirecracker() && os.Geteuid() != 0 {
		allowed += children * data
	}
	before := n.bytesWritten()
	forks := parent.fork(children)
	assert.Less(t, n.bytesWritten()-before, allowed)

	parent.sh("echo replaced > data; sync")
	for _, child := range forks {
		assert.Equal(t, sum, child.sh("md5sum < data; echo replaced > data; sync"))
	}
}

func TestStoredDisksSurviveAHostsReboot(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	b.sh("echo checkpointed > note")
	checkpoint := b.checkpoint()
	b.sh("echo paused > note")
	b.pause()
	n.requireClean()
	n.Stop(syscall.SIGKILL)
	require.NoError(t, diskstore.Unmount(n.Home))

	n.start(n.Home)
	const readFromDisk = "echo 3 > /proc/sys/vm/drop_caches; cat note"
	b.resume()
	require.Equal(t, "paused", b.sh(readFromDisk))
	require.NoError(t, b.rollback(checkpoint))
	require.Equal(t, "checkpointed", b.sh(readFromDisk))
}

// Memory beyond 3 GiB is in a second region, above the devices' addresses. The guest allocates from that region first.
func TestAGuestOver3GiBForks(t *testing.T) {
	t.Parallel()
	parent := newNode(t, "--overcommit", "16").create(api.CreateRequest{Image: "shell", Resources: api.Resources{Memory: "4Gi"}})
	const write, check = "head -c 1048576 /dev/urandom > seed; cat $(yes seed | head -n 8) > /dev/shm/$(hostname); ", "cat /dev/shm/* | md5sum"
	for range 2 {
		sum := parent.sh(write + check)
		parent = parent.fork(1)[0]
		require.Equal(t, sum, parent.sh(check))
	}
}
