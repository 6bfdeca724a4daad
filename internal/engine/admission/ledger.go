// Package admission decides whether a node has room for more VMs. It enforces the node's limit on sandboxes, the node's memory budget
// and each API key's quota. A Ledger records what sandboxes and spares hold, and a Reservation holds room for VMs that are still starting.
package admission

import (
	"maps"
	"sync"

	"mitos.run/mitos/internal/engine/machine"
)

// Capacity says how much a node admits.
type Capacity struct {
	// MaxSandboxes limits the sandboxes that run. Zero means no limit. Spares do not count.
	MaxSandboxes int `json:"max_sandboxes"`
	// MemoryBudget is the most bytes that may be committed to all VMs together.
	MemoryBudget int64 `json:"memory_budget"`
	// Overcommit divides a VM's size to give the least memory that is committed to it. A VM that uses more is committed what it uses.
	Overcommit float64 `json:"overcommit"`
}

// Kind says which limits a Holding counts against.
type Kind int

const (
	// Running is a sandbox with a VM. It counts against every limit.
	Running Kind = iota
	// Paused is a sandbox without a VM. It counts only among its key's sandboxes.
	Paused
	// Spare is a VM in a pool. It counts only against the memory budget, and is evicted when a sandbox needs the memory.
	Spare
	// claimedSpare is a spare that a create has taken. It can no longer be evicted.
	claimedSpare
)

// Holding is what one sandbox or spare holds.
type Holding struct {
	Kind Kind
	// Key is the API key whose quota the sandbox counts against.
	Key string
	// Size is the guest's RAM, in bytes.
	Size int64
	// Meter is nil if there is no VM to measure.
	Meter machine.Meter
}

// Ledger is safe for concurrent use. It does no I/O while it holds its lock.
type Ledger struct {
	capacity Capacity

	mu           sync.Mutex
	holdings     map[string]Holding
	reservations map[*Reservation]bool
	// promised maps the id of each VM that is about to be tracked to the reservation whose room it takes.
	promised map[string]*Reservation
}

// NewLedger returns an empty Ledger.
func NewLedger(capacity Capacity) *Ledger {
	return &Ledger{capacity: capacity, holdings: map[string]Holding{}, reservations: map[*Reservation]bool{}, promised: map[string]*Reservation{}}
}

// Track records what a sandbox or spare holds from now on. It refuses nothing: the limits are checked when room is reserved.
// If a reservation was promised to the id, that reservation shrinks in the same step, so the VM is never counted twice or not at all.
func (l *Ledger) Track(id string, holding Holding) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.holdings[id] = holding
	if reservation := l.promised[id]; reservation != nil && holding.Kind != Paused {
		reservation.pending--
		delete(l.promised, id)
	}
}

// Forget records that a sandbox or spare holds nothing any more.
func (l *Ledger) Forget(id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.holdings, id)
}

// ClaimSpare protects a spare from eviction while it is handed over. It reports false if the spare has just been evicted.
func (l *Ledger) ClaimSpare(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	holding, found := l.holdings[id]
	if found {
		holding.Kind = claimedSpare
		l.holdings[id] = holding
	}
	return found
}

// Holdings returns a copy of all holdings, by id.
func (l *Ledger) Holdings() map[string]Holding {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.holdings)
}

// HasVMs reports whether any sandbox or spare has a VM.
func (l *Ledger) HasVMs() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, holding := range l.holdings {
		if holding.Kind != Paused {
			return true
		}
	}
	return false
}
