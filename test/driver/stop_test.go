package driver

// These tests end a VM in every way that it can end, and read its files back from the disks that it leaves.

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/internal/vmm/qemu"
)

func (r *rig) kill(machine *vm.VM) {
	r.t.Helper()
	require.NoError(r.t, syscall.Kill(r.process(machine).PID, syscall.SIGKILL))
	<-machine.Machine.Exited()
}

// bootDisksOf boots a new VM from the disks in a stopped VM's folder.
func (r *rig) bootDisksOf(dir string, shape vmm.Shape) *vm.VM {
	r.t.Helper()
	before := fileNames(r.t, dir)
	disks, err := vm.LinkDisks(dir, shape, r.stage())
	require.NoError(r.t, err)
	machine := r.boot(disks)
	require.Equal(r.t, before, fileNames(r.t, dir))
	return machine
}

func fileNames(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func TestSyncedFilesOutliveTheVM(t *testing.T) {
	r := newRig(t, jail.Policy{})
	shape := r.template.Shape
	restored := r.restore(r.template)
	r.sh(restored, mark("a"))
	r.snapshot(restored)
	sum := r.sh(restored, fill("/data", 4)+"; md5sum /data; echo last words > /dev/console; "+mark("b"))
	require.NoError(t, restored.FlushDisks())
	require.Eventually(t, func() bool { return strings.Contains(string(restored.Console()), "last words") }, time.Minute, 10*time.Millisecond)
	for _, name := range []string{"sandbox.json", "sandbox.json.new"} {
		require.NoError(t, os.WriteFile(filepath.Join(restored.Dir, name), nil, 0o600))
	}
	group := r.process(restored).Group
	r.kill(restored)

	for range 2 {
		require.NoError(t, restored.Stop(context.Canceled))
	}
	for _, name := range fileNames(t, restored.Dir) {
		assert.Regexp(t, `^(\w+\.ext4|scratch(\.\d+)?|(sandbox|process|qemu|firecracker)\.json|sandbox\.json\.new|console\.log)$`, name)
	}
	assert.Subset(t, fileNames(t, restored.Dir), []string{"sandbox.json", "sandbox.json.new"})
	for _, dir := range group.Dirs {
		assert.NoDirExists(t, dir)
	}
	assert.Contains(t, string(restored.Console()), "last words")
	assert.Equal(t, restored.Console(), vm.SavedConsole(restored.Dir))
	_, err := r.Adopt(restored.Dir, restored.Platform, restored.Guest)
	require.ErrorIs(t, err, vm.ErrGone)
	require.NoError(t, r.disks.Collect())

	booted := r.bootDisksOf(restored.Dir, shape)
	require.NoError(t, restored.Destroy(context.Canceled))
	require.NoDirExists(t, restored.Dir)
	require.Equal(t, sum+"\na b", r.sh(booted, "md5sum /data; xargs < /mark"))

	r.sh(booted, mark("c"))
	booted.Machine.MarkSecret()
	_, err = r.try(booted, "echo hunter2 > /dev/console; reboot -f; sleep 600")
	require.ErrorContains(t, err, "VM has ended")
	require.NoError(t, booted.Stop(context.Canceled))
	assert.Nil(t, vm.SavedConsole(booted.Dir))
	require.Equal(t, "a b c", r.sh(r.bootDisksOf(booted.Dir, shape), "xargs < /mark"))
}

func TestTheVolumeOfABootedVMOutlivesIt(t *testing.T) {
	r := newRig(t, jail.Policy{})
	disks := template.DisksOf(r.template)
	disks.Shape.VolumesMiB[0], disks.Write = 16, nil
	linux, err := kernel.Ensure(t.Context(), r.home)
	require.NoError(t, err)
	spec, err := r.agent().BootSpec(t.Context(), linux, disks, r.stage())
	require.NoError(t, err)
	// Only the volume stays empty, since the template's scratch disk has the shell's links.
	scratch := filepath.Join(spec.Disks, vmm.FirstLayer(0).File())
	require.NoError(t, os.Remove(scratch))
	require.NoError(t, r.template.WriteDisk(0, scratch))
	machine, err := r.Boot(t.Context(), r.newDir(), spec, r.template.Guest, "")
	require.NoError(t, err)
	require.NoError(t, machine.Mount(t.Context(), protocol.Mount{Overlays: spec.Shape.Overlays, Modules: spec.Shape.Modules}))

	// The first round has a booted machine, and the second a machine that was restored.
	for _, word := range []string{"a", "b"} {
		require.NoError(t, machine.MountVolume(t.Context(), 1, "/volume", ""))
		r.sh(machine, "echo "+word+" | tee -a /volume/mark >> /mark; sync")
		r.kill(machine)
		require.NoError(t, machine.Stop(context.Canceled))
		machine = r.bootDisksOf(machine.Dir, spec.Shape)
	}
	require.NoError(t, machine.MountVolume(t.Context(), 1, "/volume", ""))
	require.Equal(t, "a b a b", r.sh(machine, "cat /mark /volume/mark | xargs"))
}

func TestAVMWithDamagedRecordsRunsOnUntilItIsStopped(t *testing.T) {
	r := newRig(t, jail.Policy{})
	left := r.restore(r.template)
	r.sh(left, mark("a"))
	p := r.process(left)
	left.Detach(context.Canceled)
	refused := func(platform vmm.Platform, why string) {
		t.Helper()
		before := fileNames(t, left.Dir)
		_, err := r.Adopt(left.Dir, platform, left.Guest)
		require.ErrorContains(t, err, why)
		require.NotErrorIs(t, err, vm.ErrGone)
		require.Equal(t, before, fileNames(t, left.Dir))
	}
	cutInHalf := func(name string) (repair func()) {
		path := filepath.Join(left.Dir, name)
		whole := []byte(read(t, path))
		require.NoError(t, os.WriteFile(path, whole[:len(whole)/2], 0o600))
		return func() { require.NoError(t, os.WriteFile(path, whole, 0o600)) }
	}

	refused(vmm.Platform{VMM: "another"}, "not available to this daemon")
	records := []string{left.Platform.VMM + ".json", "process.json"}
	if len(p.Group.Dirs) > 0 {
		records = append(records, "cgroup.json")
	}
	for _, name := range records {
		repair := cutInHalf(name)
		refused(left.Platform, name)
		repair()
	}
	adopted, err := r.Adopt(left.Dir, left.Platform, left.Guest)
	require.NoError(t, err)
	r.sh(adopted, mark("b"))
	adopted.Detach(context.Canceled)

	for _, name := range records {
		cutInHalf(name)
	}
	require.NoError(t, vm.Stop(left.Dir))
	require.NoDirExists(t, p.Proc(""))
	for _, dir := range p.Group.Dirs {
		assert.NoDirExists(t, dir)
	}
	_, err = r.Adopt(left.Dir, vmm.Platform{VMM: "another"}, left.Guest)
	require.ErrorIs(t, err, vm.ErrGone)
	require.Equal(t, "a b", r.sh(r.bootDisksOf(left.Dir, r.template.Shape), "xargs < /mark"))
	require.NoError(t, vm.Reclaim(left.Dir))
	require.NoDirExists(t, left.Dir)
}

func TestFilesOutliveAKillRightAfterTheChainIsShortened(t *testing.T) {
	r := newRig(t, jail.Policy{})
	if r.Platform().VMM != qemu.Name {
		return // no other driver has a chain
	}
	machine := r.restore(r.template)
	chainLength := func() int {
		layers, _ := filepath.Glob(filepath.Join(machine.Dir, "scratch.*"))
		return len(layers)
	}
	const longestChain = 10
	var files []string
	for chainLength() < longestChain {
		files = append(files, fmt.Sprint("/file", len(files)))
		r.sh(machine, "head -c 200000 /dev/urandom > "+files[len(files)-1]+"; sync")
		r.snapshot(machine)
	}
	checksums := "md5sum " + strings.Join(files, " ")
	want := r.sh(machine, checksums)

	// This many changed pages are stored after the shortening and before the next cut, and a folder in their way makes that fail.
	r.sh(machine, fill("/dev/shm/data", 24))
	for number := range 100 {
		require.NoError(t, os.MkdirAll(filepath.Join(machine.Dir, vmm.MemoryLayerFile(number)+".new", "obstacle"), 0o700))
	}
	_, err := machine.Machine.Capture(t.Context(), vmm.Place{Dir: r.stage()}, func(pause func() error) error { return pause() })
	require.ErrorIs(t, err, os.ErrExist)
	r.kill(machine)
	require.NoError(t, machine.Stop(context.Canceled))
	require.Equal(t, want, r.sh(r.bootDisksOf(machine.Dir, r.template.Shape), checksums))
}
