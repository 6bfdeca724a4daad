package driver

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/jail"
)

const mebibyte = 1 << 20

// fill returns a command that writes a file of random data.
func fill(path string, mebibytes int) string {
	return fmt.Sprintf("head -c 1048576 /dev/urandom > /dev/shm/seed; cat $(yes /dev/shm/seed | head -n %d) > %s", mebibytes, path)
}

func statOf(t *testing.T, path string) (stat syscall.Stat_t) {
	require.NoError(t, syscall.Stat(path, &stat))
	return stat
}

// memoryBeyond returns the bytes of a snapshot's memory files that an earlier snapshot does not have too.
func memoryBeyond(t *testing.T, earlier, later *snapshot.Snapshot) (total int64) {
	for _, name := range later.MemoryFiles() {
		stat := statOf(t, later.Path(name))
		if !slices.ContainsFunc(earlier.MemoryFiles(), func(name string) bool { return statOf(t, earlier.Path(name)).Ino == stat.Ino }) {
			total += stat.Blocks * 512
		}
	}
	return total
}

func TestASnapshotAddsOnlyWhatChanged(t *testing.T) {
	r := newRig(t, jail.Policy{})
	parent := r.restore(r.template)
	sum := r.sh(parent, fill("/dev/shm/data", 32)+"; md5sum /dev/shm/data")
	large := r.snapshot(parent)
	assert.InDelta(t, 36*mebibyte, memoryBeyond(t, r.template, large), 8*mebibyte)
	r.sh(parent, mark("a"))
	small := r.snapshot(parent)
	assert.Less(t, memoryBeyond(t, large, small), int64(4*mebibyte))

	assert.NotContains(t, string(parent.Console()), "Error", "taking snapshots adds nothing to the console")

	child := r.restore(small)
	require.Equal(t, sum, r.sh(child, "md5sum /dev/shm/data"))
	private, err := child.Machine.GuestMemory()
	require.NoError(t, err)
	assert.Less(t, private, int64(16*mebibyte), "the child maps its parent's pages")
	assert.Regexp(t, fmt.Sprintf(`rw-p \w+ \S+ %d `, statOf(t, r.template.Path(vmm.MemoryFile)).Ino), read(t, r.process(child).Proc("maps")), "and the template's")
	assert.Less(t, memoryBeyond(t, small, r.snapshot(child)), int64(4*mebibyte))
}

func TestEachOfManySnapshotsOutlivesTheOthers(t *testing.T) {
	const count, kept = 20, 3 // enough for layers to be merged
	r := newRig(t, jail.Policy{})
	parent := r.restore(r.template)
	var snapshots []*snapshot.Snapshot
	var words []string
	for i := range count {
		words = append(words, fmt.Sprint(i))
		r.sh(parent, mark(words[i])+"; head -c 8192 /dev/urandom > /dev/shm/"+words[i])
		snapshots = append(snapshots, r.snapshot(parent))
	}
	require.NoError(t, parent.Destroy(context.Canceled))

	order := append([]int{count - 1}, rand.Perm(count-1)...)
	for _, i := range order[kept:] {
		require.NoError(t, os.RemoveAll(snapshots[i].Dir))
	}
	require.NoError(t, r.disks.Collect())
	for _, i := range order[:kept] {
		require.Equal(t, strings.Join(slices.Repeat(words[:i+1], 2), " "), r.sh(r.restore(snapshots[i]), readBack))
	}
}

func TestFreedMemoryGoesBackToTheHost(t *testing.T) {
	const freed = 160
	r := newRig(t, jail.Policy{})
	machine := r.restore(r.template)
	r.sh(machine, "mount -o remount,size=200m /dev/shm; "+fill("/dev/shm/data", freed))
	require.Greater(t, memoryBeyond(t, r.template, r.snapshot(machine)), int64(freed*mebibyte))
	r.sh(machine, "rm /dev/shm/data; "+mark("a"))
	// A snapshot rewrites a layer only once three quarters of it are freed, so wait until the guest has reported that much.
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		private, err := machine.Machine.GuestMemory()
		require.NoError(c, err)
		assert.Less(c, private, int64(freed*mebibyte/4))
	}, 5*time.Minute, 100*time.Millisecond)

	after := r.snapshot(machine)
	assert.Less(t, memoryBeyond(t, r.template, after), int64(50*mebibyte))
	child := r.restore(after)
	sum := r.sh(child, fill("/dev/shm/data", freed/4)+"; md5sum /dev/shm/data")
	require.Equal(t, sum+"\na a", r.sh(r.restore(r.snapshot(child)), "md5sum /dev/shm/data; "+readBack), "freed pages can be used again")
}

func TestDeletedFilesLeaveTheHostsDisk(t *testing.T) {
	r := newRig(t, jail.Policy{})
	machine := r.restore(r.template)
	if r.Platform().VMM == firecracker.Name {
		require.Equal(t, "0", r.sh(machine, "cat /sys/block/vdb/queue/discard_max_bytes"), "Firecracker has gained discards, so its driver should pass them on")
		return
	}
	used := func() (total int64) {
		layers, _ := filepath.Glob(filepath.Join(machine.Dir, "scratch.*"))
		for _, layer := range layers {
			total += statOf(t, layer).Blocks * 512
		}
		return total
	}
	before := used()
	r.sh(machine, fill("/data", 32)+"; sync")
	require.Greater(t, used()-before, int64(30*mebibyte))
	r.sh(machine, "rm /data; sync")
	require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Less(c, used()-before, int64(4*mebibyte)) }, 5*time.Minute, 100*time.Millisecond)

	// Deleted data in a frozen layer leaves the VM's folder with the next snapshot. The earlier snapshot keeps the data.
	sum := r.sh(machine, fill("/data", 32)+"; "+mark("a")+"; md5sum /data")
	withData := r.snapshot(machine)
	r.sh(machine, "rm /data; "+mark("b"))
	var without *snapshot.Snapshot
	require.Eventually(t, func() bool {
		without = r.snapshot(machine)
		return used()-before < 8*mebibyte
	}, 5*time.Minute, 100*time.Millisecond)
	require.Equal(t, "a b a b", r.sh(r.restore(without), readBack))
	require.Equal(t, sum, r.sh(r.restore(withData), "echo 3 > /proc/sys/vm/drop_caches; md5sum /data"))
}
