package main

// This file measures what forks, checkpoints and rollbacks write, since each should store only a layer of changes.

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/ram"
)

// fillDisk returns a command that writes to the guest's disk. It bypasses the guest's cache, which would dirty hundreds of mebibytes of memory too.
func fillDisk(mebibytes int) string {
	return fmt.Sprintf("head -c 1M /dev/urandom > seed; cat $(yes seed | head -n %d) | dd of=data bs=256k iflag=fullblock oflag=direct; sync", mebibytes)
}

// diskWrites returns the mebibytes written to the state folder's block device so far, as the kernel counts them.
func (l *lab) diskWrites() float64 {
	const sectorsWritten, sectorSize = 6, 512
	device := cgroup.BlockDevice(string(l.home))
	if device == "" {
		check(errors.New("the user's cache is not on a single block device, so its writes cannot be counted"))
	}
	// The first sync may only move data from the disk store into its file.
	syscall.Sync()
	syscall.Sync()
	counters := strings.Fields(string(must(os.ReadFile(filepath.Join("/sys/dev/block", device, "stat")))))
	return mebibytes(must(strconv.ParseInt(counters[sectorsWritten], 10, 64)) * sectorSize)
}

// cost holds the samples of an operation's duration, and of the bytes that it wrote.
type cost struct{ milliseconds, mebibytes series }

// measureCost runs work, and adds a sample to c. The bytes include what the daemon then does in the background.
func (l *lab) measureCost(c *cost, work func()) {
	l.settle()
	before := l.diskWrites()
	c.milliseconds = append(c.milliseconds, timed(work))
	l.settle()
	c.mebibytes = append(c.mebibytes, l.diskWrites()-before)
}

func (c cost) time() summary    { return c.milliseconds.summary("ms") }
func (c cost) written() summary { return c.mebibytes.summary("MiB") }

func (l *lab) checkpoint(id string) string {
	return must(l.server.Sandbox(id).Checkpoint(l.ctx, api.CheckpointRequest{Ephemeral: true})).ID
}

func (l *lab) stateOf(checkpoint string) vmm.State {
	return must(snapshot.Open(filepath.Join(l.home.Checkpoints(), checkpoint))).State
}

// forkPoint returns the memory that a child began with, which its folder still holds.
func (l *lab) forkPoint(child string) vmm.State {
	state := vmm.State{Place: vmm.Place{Dir: filepath.Join(l.home.VMs(), child)}, Shape: l.bare.template.Shape}
	for _, entry := range must(os.ReadDir(state.Dir)) {
		if number, isLayer := vmm.MemoryLayerNumber(entry.Name()); isLayer {
			state.MemoryLayers = append(state.MemoryLayers, number)
		}
	}
	slices.Sort(state.MemoryLayers)
	return state
}

// changed returns the mebibytes of memory that differ between two snapshots. The guest has written at least that much.
func changed(earlier, later vmm.State) float64 {
	const piece = 1 << 20
	before, after := must(ram.Open(earlier)), must(ram.Open(later))
	defer before.Close()
	defer after.Close()
	var total int64
	was, is := make([]byte, piece), make([]byte, piece)
	for _, part := range sparse.Batches([]sparse.Extent{{Length: earlier.Shape.MemoryBytes()}}, piece) {
		check(errors.Join(before.ReadExtents(was, part), after.ReadExtents(is, part)))
		for offset := 0; offset < piece; offset += pages.Size {
			if !bytes.Equal(was[offset:][:pages.Size], is[offset:][:pages.Size]) {
				total += pages.Size
			}
		}
	}
	return mebibytes(total)
}

// idleForks holds the measures of forks whose parents have done nothing since their previous snapshot.
type idleForks struct {
	cost
	allowed, memory series
}

func (f *idleForks) add(l *lab, parent string, previous vmm.State) {
	var child string
	l.settle()
	before := l.memoryInUse()
	l.measureCost(&f.cost, func() { child = l.fork(parent, 1).Sandboxes[0].ID; l.execNoop(child) })
	f.memory = append(f.memory, l.memoryInUse()-before)
	f.allowed = append(f.allowed, 2*changed(previous, l.forkPoint(child))+2)
	l.terminate(child)
}

func (f *idleForks) row(name string) row {
	return atMost(1, name, f.written(), "2 × changed + 2 MiB", f.allowed.summary("MiB"))
}

// withData returns a sandbox that has written to its disk.
func (l *lab) withData(mebibytes int) string {
	id := l.newSandbox()
	l.sh(id, fillDisk(mebibytes))
	return id
}

func (l *lab) forksWithData(mebibytes int) (forks idleForks) {
	defer l.terminateAll()
	parent := l.withData(mebibytes)
	for range l.fewSamples() {
		forks.add(l, parent, l.stateOf(l.checkpoint(parent)))
	}
	return forks
}

func (l *lab) layers() []row {
	var idle idleForks
	var createMemory series
	for range l.fewSamples() {
		parent := l.newSandbox()
		idle.add(l, parent, l.bare.template.State)
		l.settle()
		before := l.memoryInUse()
		l.newSandbox()
		createMemory = append(createMemory, l.memoryInUse()-before+idle.allowed[len(idle.allowed)-1])
		l.terminateAll()
	}
	small, large := l.forksWithData(256), l.forksWithData(2048)
	return append([]row{
		idle.row("Fork of an idle parent: written"),
		atMost(1, "Fork of an idle parent: memory's growth", idle.memory.summary("MiB"), "a create's + 2 × changed + 2 MiB", createMemory.summary("MiB")),
		small.row("Fork with 256 MiB on its disk: written"),
		large.row("Fork with 2 GiB on its disk: written"),
	}, l.againstStock("Fork", small.cost, fullSave, diskCopy, snapshotLoad)...)
}

// checkpoints measures a long series of checkpoints, each taken after a write of one line.
func (l *lab) checkpoints() []row {
	const count, comparedEvery = 200, 20
	var each cost
	id := l.withData(256)
	taken := []string{l.checkpoint(id)}
	l.settle()
	before := l.diskWrites()
	for i := range count {
		l.sh(id, fmt.Sprintf("echo line %d >> log", i))
		each.milliseconds = append(each.milliseconds, timed(func() { taken = append(taken, l.checkpoint(id)) }))
	}
	l.settle()
	each.mebibytes = series{(l.diskWrites() - before) / count}
	var allowed float64
	for i := comparedEvery; i <= count; i += comparedEvery {
		allowed += (2*changed(l.stateOf(taken[i-1]), l.stateOf(taken[i])) + 1) * comparedEvery / count
	}

	restore := func(checkpoint string) float64 {
		var child string
		defer func() { l.terminate(child) }()
		l.settle()
		return timed(func() { child = l.create(api.CreateRequest{Snapshot: checkpoint}); l.execNoop(child) })
	}
	var first, last series
	for range l.samples {
		first, last = append(first, restore(taken[1])), append(last, restore(taken[count]))
	}
	return append([]row{
		atMost(1, "Checkpoint after one line: written, mean of 200", each.written(), "2 × changed + 1 MiB", single(allowed, "MiB")),
		atMost(1.3, "Restore of the 200th checkpoint, to first exec result", last.summary("ms"), "restore of the first", first.summary("ms")),
	}, l.againstStock("Checkpoint", each, fullSave, diskCopy)...)
}

func (l *lab) rollbacks() []row {
	id := l.withData(256)
	l.checkpoint(id)
	var rollbacks, creates cost
	for range l.samples {
		l.measureCost(&rollbacks, func() { must(l.server.Sandbox(id).Rollback(l.ctx, api.RollbackRequest{})); l.execNoop(id) })
		var created string
		l.measureCost(&creates, func() { created = l.newSandbox() })
		l.terminate(created)
	}
	// A rollback also ends a VM, which the filesystem's journal records.
	const journal = 0.25
	return append([]row{
		atMost(1, "Rollback: written", rollbacks.written(), "a create's + 0.25 MiB", single(creates.written().P50+journal, "MiB")),
		atMost(1.5, "Rollback, to first exec result", rollbacks.time(), "a create from an empty pool", creates.time()),
	}, l.againstStock("Rollback", rollbacks, diskCopy, snapshotLoad)...)
}
