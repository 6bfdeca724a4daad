package process

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vmm/cgroup"
)

// leaveRunning starts a process in a new folder and lets go of it, as a daemon that stops would.
func leaveRunning(t *testing.T) (dir string, pid int) {
	dir, cmd := t.TempDir(), exec.Command("sleep", "600")
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	p, err := Start(dir, func(func(cgroup.Group) error) error { return nil }, cmd)
	require.NoError(t, err)
	p.Detach()
	handle, err := openHandle(dir, p.PID)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, handle.kill()); handle.Close() })
	return dir, p.PID
}

func runs(pid int) bool { return syscall.Kill(pid, 0) == nil }

// killWithoutReaping leaves a zombie.
func killWithoutReaping(t *testing.T, pid int) {
	require.NoError(t, syscall.Kill(pid, syscall.SIGKILL))
	require.NoError(t, unix.Waitid(unix.P_PID, pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil))
}

func editIdentity(t *testing.T, dir string, edit func(*identity)) {
	recorded, err := readIdentity(dir)
	require.NoError(t, err)
	edit(&recorded)
	require.NoError(t, jsonfile.Write(filepath.Join(dir, identityFile), recorded))
}

var damages = map[string]func(t *testing.T, dir string){
	"cut in half": func(t *testing.T, dir string) { require.NoError(t, os.Truncate(filepath.Join(dir, identityFile), 30)) },
	"missing":     func(t *testing.T, dir string) { require.NoError(t, os.Remove(filepath.Join(dir, identityFile))) },
	"no PID":      func(t *testing.T, dir string) { editIdentity(t, dir, func(i *identity) { i.PID = 0 }) },
	"wrong time":  func(t *testing.T, dir string) { editIdentity(t, dir, func(i *identity) { i.StartTime += "0" }) },
	"missing, like the pipe": func(t *testing.T, dir string) {
		require.NoError(t, os.Remove(filepath.Join(dir, identityFile)))
		require.NoError(t, os.Remove(filepath.Join(dir, consolePipe)))
	},
}

func TestARunningVMMWithADamagedRecordIsNotGoneAndCanBeStopped(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, pid := leaveRunning(t)
			damage(t, dir)
			_, err := Find(dir)
			require.ErrorIs(t, err, errUnidentified)
			require.NotErrorIs(t, err, os.ErrNotExist)
			require.True(t, runs(pid))

			require.NoError(t, Stop(dir))
			require.False(t, runs(pid))
			require.True(t, HasEnded(dir))
			require.NoError(t, Stop(dir))
		})
	}
}

func TestAZombieIsGoneWhateverItsRecordSays(t *testing.T) {
	dir, pid := leaveRunning(t)
	killWithoutReaping(t, pid)
	require.True(t, HasEnded(dir))
	for name, damage := range damages {
		dir, pid := leaveRunning(t)
		killWithoutReaping(t, pid)
		damage(t, dir)
		require.True(t, HasEnded(dir), name)
	}
}

func TestANewerRecordIsLeftAlone(t *testing.T) {
	dir, pid := leaveRunning(t)
	editIdentity(t, dir, func(i *identity) { i.Version++ })
	_, err := Find(dir)
	require.ErrorIs(t, err, jsonfile.ErrNewer)
	require.ErrorIs(t, Stop(dir), jsonfile.ErrNewer)
	require.ErrorIs(t, Reclaim(dir), jsonfile.ErrNewer)
	require.True(t, runs(pid))
	require.FileExists(t, filepath.Join(dir, consolePipe))
}

func TestAfterARebootThePIDAndTheCgroupAreLeftAlone(t *testing.T) {
	strangersDir, stranger := leaveRunning(t)
	recorded, err := readIdentity(strangersDir)
	require.NoError(t, err)
	recorded.BootID = "an earlier boot"
	for _, end := range []func(string) error{Stop, Reclaim} {
		dir, group := t.TempDir(), filepath.Join(t.TempDir(), "mitos-vm")
		require.NoError(t, os.Mkdir(group, 0o700))
		require.NoError(t, syscall.Mkfifo(filepath.Join(dir, consolePipe), 0o600))
		require.NoError(t, jsonfile.Write(filepath.Join(dir, identityFile), recorded))
		require.NoError(t, jsonfile.Write(filepath.Join(dir, groupFile), groupRecord{groupVersion, cgroup.Group{Dirs: map[string]string{"cpu": group}}}))
		require.True(t, HasEnded(dir))
		require.NoError(t, end(dir))
		require.True(t, runs(stranger))
		require.DirExists(t, group)
	}
}

func TestLookingForAVMMConsumesNoneOfItsConsole(t *testing.T) {
	dir := t.TempDir()
	console, err := createConsole(dir)
	require.NoError(t, err)
	defer console.Close()
	_, err = console.WriteString("unread")
	require.NoError(t, err)
	require.False(t, HasEnded(dir))
	text, err := io.ReadAll(io.LimitReader(console, 6))
	require.NoError(t, err)
	require.Equal(t, "unread", string(text))
}
