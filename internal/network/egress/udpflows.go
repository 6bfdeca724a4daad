package egress

// This file keeps and bounds a guest's UDP flows.

import (
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"mitos.run/mitos/internal/vmm/link"
)

const (
	// maxUDPFlows bounds the open flows, and separately the flows that are being checked.
	maxUDPFlows = 256
	// udpIdleTimeout is the shortest time that RFC 4787 allows a NAT.
	udpIdleTimeout = 2 * time.Minute
	// These bound the datagrams that wait while their flows are being checked.
	maxWaitingPerFlow = 256
	maxWaitingBytes   = 1 << 20
)

// udpFlow is an allowed flow, with the host's socket for it.
type udpFlow struct {
	id     link.Flow
	to     destination
	server *net.UDPConn
	// lastSent is when the guest last sent a datagram.
	lastSent time.Time
}

// udpFlows holds the UDP flows of one guest.
type udpFlows struct {
	mu   sync.Mutex
	open map[link.Flow]*udpFlow
	// waiting has an entry for each new flow, until the flow is denied or its first datagrams have been sent in order.
	waiting      map[link.Flow][][]byte
	waitingBytes int
}

// route returns the socket on which to send a datagram. If the flow is known but not ready, it keeps the datagram and returns nil.
func (u *udpFlows) route(id link.Flow, payload []byte) (_ *net.UDPConn, known bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if _, isNew := u.waiting[id]; isNew {
		u.keep(id, payload)
		return nil, true
	}
	flow := u.open[id]
	if flow == nil {
		return nil, false
	}
	flow.lastSent = time.Now()
	return flow.server, true
}

// begin lists a new flow with its first datagram. It returns false if there is no room.
func (u *udpFlows) begin(id link.Flow, payload []byte) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.waiting == nil {
		u.waiting, u.open = map[link.Flow][][]byte{}, map[link.Flow]*udpFlow{}
	}
	return len(u.waiting) < maxUDPFlows && u.keep(id, payload)
}

func (u *udpFlows) keep(id link.Flow, payload []byte) (kept bool) {
	if len(u.waiting[id]) == maxWaitingPerFlow || u.waitingBytes+len(payload) > maxWaitingBytes {
		return false
	}
	u.waiting[id] = append(u.waiting[id], slices.Clone(payload))
	u.waitingBytes += len(payload)
	return true
}

// takeWaiting returns the datagrams that wait for a new flow. Once there are none, route returns the flow's socket.
func (u *udpFlows) takeWaiting(id link.Flow) [][]byte {
	u.mu.Lock()
	defer u.mu.Unlock()
	waiting := u.dropWaiting(id)
	if len(waiting) > 0 {
		u.waiting[id] = nil
	}
	return waiting
}

// abandon forgets a new flow that could not be opened.
func (u *udpFlows) abandon(id link.Flow) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.dropWaiting(id)
}

func (u *udpFlows) dropWaiting(id link.Flow) [][]byte {
	waiting := u.waiting[id]
	delete(u.waiting, id)
	for _, payload := range waiting {
		u.waitingBytes -= len(payload)
	}
	return waiting
}

// add lists an allowed flow. A guest never says that it is done with a flow, so the one that it has left unused for longest makes room.
func (u *udpFlows) add(id link.Flow, to destination, server *net.UDPConn) *udpFlow {
	u.mu.Lock()
	defer u.mu.Unlock()
	if len(u.open) == maxUDPFlows {
		u.closeLocked(slices.MinFunc(slices.Collect(maps.Values(u.open)), func(a, b *udpFlow) int { return a.lastSent.Compare(b.lastSent) }))
	}
	u.open[id] = &udpFlow{id, to, server, time.Now()}
	return u.open[id]
}

// closeDenied closes the flows that a policy does not allow.
func (u *udpFlows) closeDenied(policy Policy) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, flow := range u.open {
		if !policy.allows(flow.to) {
			u.closeLocked(flow)
		}
	}
}

func (u *udpFlows) close(flow *udpFlow) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.closeLocked(flow)
}

func (u *udpFlows) closeLocked(flow *udpFlow) {
	flow.server.Close()
	// The flow may have been closed before, and the guest may have opened another with the same id since.
	if u.open[flow.id] == flow {
		delete(u.open, flow.id)
	}
}
