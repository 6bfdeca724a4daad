package engine

import (
	"fmt"
	"maps"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm"
)

// memoryHeadroom is the free memory below which no VM is started, whatever the budget says: the host has other users.
const memoryHeadroom = 256 << 20

func (c Capacity) leastCommitment(shape vmm.Shape) int64 {
	return int64(float64(shape.MemoryBytes()) / c.Overcommit)
}

// commitMemory admits the reserved VMs by memory. Spares make way for sandboxes.
func (r *reservation) commitMemory(shape vmm.Shape) error {
	if err := r.checkMemoryQuota(shape); err != nil {
		return err
	}
	for {
		err := r.tryCommit(shape)
		if err == nil || r.count == 0 || !r.engine.evictSpare() {
			return err
		}
	}
}

func (r *reservation) tryCommit(shape vmm.Shape) error {
	e := r.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	r.memory = 0
	committed, need := e.committedMemory(), int64(max(r.count, 1))*e.leastCommitment(shape)
	if r.unshared {
		need = int64(r.count+1) * shape.MemoryBytes() // one more for the vault
	}
	if committed+need > e.MemoryBudget {
		return api.NewError(api.CodeNoCapacity, fmt.Sprintf("no room for %d MiB more of memory", need>>20),
			fmt.Sprintf("%d MiB of this node's budget of %d MiB are committed", committed>>20, e.MemoryBudget>>20),
			"Terminate some sandboxes, ask for smaller ones, or raise --memory-budget or --overcommit.")
	}
	r.memory = need
	return nil
}

// committedMemory needs the lock.
func (e *Engine) committedMemory() int64 { return e.committedGiven(e.uniqueMemories()) }

// uniqueMemories measures every VM that runs, spares too. It needs the lock.
func (e *Engine) uniqueMemories() map[*sandbox]int64 {
	unique := map[*sandbox]int64{}
	for _, s := range append(e.running(), e.spares()...) {
		unique[s], _ = s.vm.Machine.UniqueMemory() // one that has just ended uses none
	}
	return unique
}

// committedGiven needs the lock.
func (e *Engine) committedGiven(unique map[*sandbox]int64) (total int64) {
	for r := range e.reservations {
		total += r.memory
	}
	for s, bytes := range unique {
		total += max(bytes, e.leastCommitment(s.Shape))
	}
	return total + e.shared.sum(slices.Collect(maps.Keys(unique)), recentEnough, nil)
}

func checkHeadroom() error {
	_, available, err := vmm.HostMemory()
	if err == nil && available < memoryHeadroom {
		return api.NewError(api.CodeNoCapacity, "no room for another sandbox", fmt.Sprintf("the host has only %d MiB of memory left", available>>20),
			"Terminate some sandboxes.")
	}
	return err
}
