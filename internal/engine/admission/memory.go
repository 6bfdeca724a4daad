package admission

import (
	"fmt"
	"maps"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/machine"
)

// Memory describes the memory of each VM in a reservation.
type Memory struct {
	// Size is the guest's RAM, in bytes.
	Size int64
	// Unshared says that each VM gets a whole copy of its snapshot's memory at once, as it does when the snapshot holds secrets.
	Unshared bool
}

// Spares are the spares that may be evicted to make room for sandboxes.
type Spares interface {
	// EvictionOrder returns the ids of all spares, the least wanted first.
	EvictionOrder() []string
	// Evict destroys these spares.
	Evict(ids []string)
}

// AdmitMemory admits the VMs to their key's quota and to the node's budget. It evicts spares only if the VMs then fit, and no more than that takes.
func (r *Reservation) AdmitMemory(memory Memory, spares Spares) error {
	if err := r.AdmitToQuota(memory.Size); err != nil {
		return err
	}
	evicted, err := r.admitToBudget(memory, spares.EvictionOrder())
	if len(evicted) > 0 {
		spares.Evict(evicted)
	}
	return err
}

// admitToBudget returns the spares whose room it has taken. The ledger has already forgotten them.
func (r *Reservation) admitToBudget(memory Memory, evictable []string) (evicted []string, _ error) {
	l := r.ledger
	measured := l.measure()
	l.mu.Lock()
	defer l.mu.Unlock()
	r.budgetEach, r.budgetShared = 0, 0 // a reservation may be admitted again with another size
	each, shared := l.leastCommitment(memory.Size), int64(0)
	if memory.Unshared {
		each, shared = memory.Size, memory.Size // the decrypted snapshot is in memory too
	}
	need := int64(r.pending)*each + shared

	committed := l.total(l.holdings, measured).Committed
	if committed+need > l.capacity.MemoryBudget {
		var enough bool
		if evicted, enough = l.chooseEvictions(evictable, need, measured); !enough {
			return nil, api.NewError(api.CodeNoCapacity, fmt.Sprintf("no room for %d MiB more of memory", need>>20),
				fmt.Sprintf("%d MiB of this node's budget of %d MiB are committed", committed>>20, l.capacity.MemoryBudget>>20),
				"Terminate some sandboxes, ask for smaller ones, or raise --memory-budget or --overcommit.")
		}
	}
	for _, id := range evicted {
		delete(l.holdings, id)
	}
	r.budgetEach, r.budgetShared = each, shared
	return evicted, nil
}

// chooseEvictions returns the first spares whose removal makes room for need bytes. It changes nothing, and needs the lock.
func (l *Ledger) chooseEvictions(evictable []string, need int64, measured map[string]measurement) (chosen []string, enough bool) {
	remaining := maps.Clone(l.holdings)
	for _, id := range evictable {
		if holding, found := remaining[id]; !found || holding.Kind != Spare {
			continue
		}
		delete(remaining, id)
		chosen = append(chosen, id)
		if l.total(remaining, measured).Committed+need <= l.capacity.MemoryBudget {
			return chosen, true
		}
	}
	return nil, false
}

func (l *Ledger) leastCommitment(size int64) int64 {
	return int64(float64(size) / l.capacity.Overcommit)
}

// Usage is the memory of all VMs on a node, spares too, in bytes.
type Usage struct {
	// Committed is what counts against the budget. It includes reservations.
	Committed int64
	// Shared is the resident part of snapshots' files. A file counts once, however many VMs map it.
	Shared int64
	// GuestSizes is the sum of the guests' RAM sizes.
	GuestSizes int64
	// Unique is the memory that each VM alone uses, by id.
	Unique map[string]int64
}

// Usage measures every VM.
func (l *Ledger) Usage() Usage {
	measured := l.measure()
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.total(l.holdings, measured)
}

type measurement struct {
	unique int64
	shared map[machine.FileID]int64
}

// measure reads each VM's memory, without holding the lock.
func (l *Ledger) measure() map[string]measurement {
	measured := map[string]measurement{}
	for id, holding := range l.Holdings() {
		if holding.Meter != nil {
			unique, _ := holding.Meter.UniqueMemory() // a VM that has just ended uses none
			measured[id] = measurement{unique, holding.Meter.SharedMemory(machine.RecentEnough)}
		}
	}
	return measured
}

// total adds up these holdings and all reservations. A VM that started after the measurement counts at its least commitment. It needs the lock.
func (l *Ledger) total(holdings map[string]Holding, measured map[string]measurement) Usage {
	usage, files := Usage{Unique: map[string]int64{}}, map[machine.FileID]int64{}
	for id, holding := range holdings {
		if holding.Kind != Paused {
			usage.Unique[id] = measured[id].unique
			usage.Committed += max(measured[id].unique, l.leastCommitment(holding.Size))
			usage.GuestSizes += holding.Size
			maps.Copy(files, measured[id].shared)
		}
	}
	for _, resident := range files {
		usage.Shared += resident
	}
	usage.Committed += usage.Shared
	for reservation := range l.reservations {
		usage.Committed += int64(reservation.pending)*reservation.budgetEach + reservation.budgetShared
	}
	return usage
}
