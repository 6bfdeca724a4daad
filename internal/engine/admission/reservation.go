package admission

import (
	"fmt"
	"maps"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// Request asks for room for sandboxes that are about to run.
type Request struct {
	Count int
	// Key is the API key whose Quota applies.
	Key   string
	Quota api.Quota
	// AlreadyCounted says that the sandboxes are among the key's already, as a paused sandbox is.
	AlreadyCounted bool
}

// Reservation is room for VMs that do not run yet. Its maker must call Release.
// It is admitted in two steps: by count when it is made, and by memory once the size of its VMs is known.
type Reservation struct {
	ledger  *Ledger
	request Request
	spare   bool

	// The fields below belong to the ledger's lock.

	// pending counts the VMs that the ledger does not track yet.
	pending int
	// quotaEach and budgetEach are the bytes that each pending VM takes of its key's quota and of the node's budget.
	quotaEach, budgetEach int64
	// budgetShared is the bytes of the budget that the pending VMs need together.
	budgetShared int64
}

// Reserve admits sandboxes by their count.
func (l *Ledger) Reserve(request Request) (*Reservation, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if limit, running := l.capacity.MaxSandboxes, l.running(); limit > 0 && running+request.Count > limit {
		return nil, api.NewError(api.CodeNoCapacity, fmt.Sprintf("no room for %d more sandboxes", request.Count),
			fmt.Sprintf("this node allows %d, and has %d", limit, running), "Terminate some sandboxes, or raise --max-sandboxes.")
	}
	if limit := request.Quota.MaxSandboxes; limit > 0 && !request.AlreadyCounted {
		if count, _ := l.usedBy(request.Key); count+request.Count > limit {
			return nil, service.OverQuota(fmt.Sprintf("it may have %d sandboxes, has %d, and asks for %d more", limit, count, request.Count), "Terminate some sandboxes")
		}
	}
	reservation := &Reservation{ledger: l, request: request, pending: request.Count}
	l.reservations[reservation] = true
	return reservation, nil
}

// ReserveSpare admits one spare of this size. A spare never evicts another.
func (l *Ledger) ReserveSpare(size int64) (*Reservation, error) {
	reservation := &Reservation{ledger: l, spare: true, pending: 1}
	l.mu.Lock()
	l.reservations[reservation] = true
	l.mu.Unlock()
	if _, err := reservation.admitToBudget(Memory{Size: size}, nil); err != nil {
		reservation.Release()
		return nil, err
	}
	return reservation, nil
}

// AdmitToQuota admits the VMs to their key's memory quota only. That is enough for a spare, which the node's budget already counts.
func (r *Reservation) AdmitToQuota(size int64) error {
	if r.request.Quota.MaxMemory == "" {
		return nil
	}
	limit, err := r.request.Quota.MaxMemory.MiB()
	if err != nil {
		return err
	}
	r.ledger.mu.Lock()
	defer r.ledger.mu.Unlock()
	r.quotaEach = 0 // a reservation may be admitted again with another size
	need := int64(r.pending) * size
	if _, used := r.ledger.usedBy(r.request.Key); used+need > int64(limit)<<20 {
		return service.OverQuota(fmt.Sprintf("it may run %d MiB, runs %d, and asks for %d more", limit, used>>20, need>>20), "Pause or terminate some sandboxes")
	}
	r.quotaEach = size
	return nil
}

// Promise names a VM that takes its room from this reservation when the ledger begins to track it.
func (r *Reservation) Promise(id string) {
	r.ledger.mu.Lock()
	defer r.ledger.mu.Unlock()
	r.ledger.promised[id] = r
}

// Release gives back the room that no VM has taken.
func (r *Reservation) Release() {
	r.ledger.mu.Lock()
	defer r.ledger.mu.Unlock()
	delete(r.ledger.reservations, r)
	maps.DeleteFunc(r.ledger.promised, func(_ string, promised *Reservation) bool { return promised == r })
}

// running counts the sandboxes that run or are starting. It needs the lock.
func (l *Ledger) running() (count int) {
	for _, holding := range l.holdings {
		if holding.Kind == Running {
			count++
		}
	}
	for reservation := range l.reservations {
		if !reservation.spare {
			count += reservation.pending
		}
	}
	return count
}

// usedBy returns how many sandboxes a key has or is making, and the total size of those that run or are starting. It needs the lock.
func (l *Ledger) usedBy(key string) (count int, size int64) {
	for _, holding := range l.holdings {
		if holding.Key == key && holding.Kind == Running {
			count, size = count+1, size+holding.Size
		} else if holding.Key == key && holding.Kind == Paused {
			count++
		}
	}
	for reservation := range l.reservations {
		if reservation.spare || reservation.request.Key != key {
			continue
		}
		size += int64(reservation.pending) * reservation.quotaEach
		if !reservation.request.AlreadyCounted {
			count += reservation.pending
		}
	}
	return count, size
}
