package vm

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/process"
	"mitos.run/mitos/internal/vmm/qemu"
	"mitos.run/mitos/test/testbed"
)

// leaveVM makes, in parent, the folder of a QEMU machine that an earlier daemon left running. A sleeping process stands in for QEMU.
func leaveVM(t *testing.T, parent string) (_ *Host, dir string) {
	dir, cmd := filepath.Join(parent, "vm"), exec.Command("sh", "-c", "echo booted; exec sleep 600")
	require.NoError(t, os.Mkdir(dir, 0o700))
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	p, err := process.Start(dir, func(func(cgroup.Group) error) error { return nil }, cmd)
	require.NoError(t, err)
	p.Detach()
	t.Cleanup(func() { assert.NoError(t, Reclaim(dir)) })
	record := map[string]any{"version": 2, "shape": vmm.Shape{CPUs: 1, MemoryMiB: 1, DiskMiB: 1}, "ram": 4096}
	require.NoError(t, jsonfile.Write(filepath.Join(dir, "qemu.json"), record))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "scratch.1"), nil, 0o600))
	return &Host{Drivers: []vmm.Driver{new(qemu.Driver)}, Upstream: new(egress.Upstream)}, dir
}

// withFreeDescriptors calls do while this process can open only so many more descriptors.
func withFreeDescriptors(t *testing.T, free int, do func()) {
	var limit syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 128, Max: limit.Max}))
	defer func() { require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)) }()
	var taken []*os.File
	for file, err := os.Open(os.DevNull); err == nil; file, err = os.Open(os.DevNull) {
		defer file.Close()
		taken = append(taken, file)
	}
	for _, file := range taken[:free] {
		file.Close()
	}
	do()
}

func countDescriptors(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	return len(entries)
}

func TestALackOfDescriptorsFailsAnAdoptionAndChangesNothing(t *testing.T) {
	host, dir := leaveVM(t, t.TempDir())
	before := countDescriptors(t)
	var adopted *VM
	for free := 0; adopted == nil; free++ {
		require.Equal(t, before, countDescriptors(t))
		var err error
		withFreeDescriptors(t, free, func() { adopted, err = host.Adopt(dir, vmm.Platform{}, snapshot.Guest{}) })
		if adopted == nil {
			require.ErrorIs(t, err, syscall.EMFILE)
			require.NotErrorIs(t, err, ErrGone)
		}
	}
	assert.NotErrorIs(t, adopted.NoNetwork, syscall.EMFILE)
	require.NoError(t, adopted.Stop(context.Canceled))
	require.FileExists(t, filepath.Join(dir, "scratch.1"))
	require.NoError(t, adopted.Destroy(context.Canceled))
	require.NoError(t, adopted.Stop(context.Canceled))
	require.NoDirExists(t, dir)
}

func TestStopAndReclaimRemoveNothingUntilTheVMMHasEnded(t *testing.T) {
	for _, end := range []func(string) error{Stop, Reclaim} {
		_, dir := leaveVM(t, t.TempDir())
		memory := filepath.Join(dir, vmm.MemoryFile)
		require.NoError(t, os.WriteFile(memory, nil, 0o600))
		for free, err := 0, errors.ErrUnsupported; err != nil; free++ {
			withFreeDescriptors(t, free, func() { err = end(dir) })
			if !process.HasEnded(dir) {
				require.ErrorIs(t, err, syscall.EMFILE)
				require.FileExists(t, memory)
			}
		}
		require.NoFileExists(t, memory)
	}
}

func TestStopWorksOnAFullDisk(t *testing.T) {
	disk := t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=64k"); err != nil {
		testbed.Skip(t, "cannot mount a small filesystem: %v", err)
	}
	t.Cleanup(func() { assert.NoError(t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
	host, dir := leaveVM(t, disk)
	require.ErrorIs(t, os.WriteFile(filepath.Join(dir, "scratch.1"), make([]byte, 128<<10), 0o600), syscall.ENOSPC)
	adopted, err := host.Adopt(dir, vmm.Platform{}, snapshot.Guest{})
	require.NoError(t, err)
	require.Eventually(t, func() bool { return len(adopted.Console()) > 0 }, time.Minute, time.Millisecond)

	require.NoError(t, adopted.Stop(context.Canceled))
	require.True(t, process.HasEnded(dir))
	require.FileExists(t, filepath.Join(dir, "scratch.1"))
	require.Equal(t, "booted\n", string(adopted.Console()))
}

func TestOnlyAVMMThatHasEndedIsGone(t *testing.T) {
	for name, record := range map[string]string{"cut in half": `{"version": 2, "sha`, "empty": `{"version": 2}`, "newer": `{"version": 99}`} {
		host, dir := leaveVM(t, t.TempDir())
		require.NoError(t, os.WriteFile(filepath.Join(dir, "qemu.json"), []byte(record), 0o600))
		platforms := map[vmm.Platform]string{{}: "qemu.json", {VMM: "firecracker", Hardware: true}: "firecracker with hardware isolation"}
		for platform, why := range platforms {
			_, err := host.Adopt(dir, platform, snapshot.Guest{})
			require.ErrorContains(t, err, why, name)
			require.NotErrorIs(t, err, ErrGone, name)
		}
		require.NoError(t, Stop(dir))
		for platform := range platforms {
			_, err := host.Adopt(dir, platform, snapshot.Guest{})
			require.ErrorIs(t, err, ErrGone, name)
		}
	}
}
