package egress

// This file decides, for each UDP flow of a guest, whether to allow it, and relays its datagrams.

import (
	"errors"
	"net"
	"slices"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"mitos.run/mitos/internal/util/datagram"
	"mitos.run/mitos/internal/vmm/link"
)

// The firewall limits new connections to the same rate.
const udpFlowsPerSecond, udpFlowBurst = 500, 1000

// udpLink is the guest's end of its UDP flows. See link.UDP.
type udpLink interface {
	Receive(use func(flow link.Flow, payload []byte)) error
	Reply(flow link.Flow, payload []byte) error
	Refuse(flow link.Flow, why link.Refusal) error
}

// serveUDP relays the guest's datagrams. Here and below, an error in sending is ignored, since UDP may lose any datagram.
func (p *Proxy) serveUDP(guest udpLink) {
	newFlows := rate.NewLimiter(udpFlowsPerSecond, udpFlowBurst)
	relay := func(id link.Flow, payload []byte) {
		switch server, known := p.udpFlows.route(id, payload); {
		case server != nil:
			sendToServer(guest, id, server, payload)
		case known: // the datagram waits for the flow's check
		case newFlows.Allow() && p.udpFlows.begin(id, payload):
			go p.carryUDP(guest, id)
		default:
			p.record("a UDP flow", "too many new flows at once", "")
			_ = guest.Refuse(id, link.Prohibited)
		}
	}
	for p.life.Err() == nil {
		if guest.Receive(relay) != nil {
			time.Sleep(50 * time.Millisecond)
		}
	}
}

// carryUDP checks a new flow, which may take lookups. It then relays the server's datagrams until the flow ends.
func (p *Proxy) carryUDP(guest udpLink, id link.Flow) {
	flow, err := p.openUDP(id)
	if err != nil {
		p.udpFlows.abandon(id)
		_ = guest.Refuse(id, link.Prohibited)
		return
	}
	defer p.udpFlows.close(flow)
	for waiting := p.udpFlows.takeWaiting(id); len(waiting) > 0; waiting = p.udpFlows.takeWaiting(id) {
		for _, payload := range waiting {
			sendToServer(guest, id, flow.server, payload)
		}
	}
	for {
		keepOpen(flow.server)
		err := datagram.Read(flow.server, func(payload []byte) { _ = guest.Reply(id, payload) })
		if _, fromICMP := errors.AsType[syscall.Errno](err); fromICMP {
			passOnRefusal(guest, id, err)
		} else if err != nil {
			return // the flow is idle, or was closed
		}
	}
}

// openUDP is the one place from which a guest's UDP leaves the host. The socket is connected, so only the destination can answer.
func (p *Proxy) openUDP(id link.Flow) (*udpFlow, error) {
	policy, _ := p.current()
	to := p.locate(udp, id.Target)
	// NO_PROXY decides by name, so the name is needed even if the address alone is allowed.
	if to.class == public && (!policy.allows(to) || p.upstream.Parent.carries(to)) {
		to = p.named(p.life, to)
	}
	if !policy.allows(to) {
		return nil, p.denyUDP(policy, to)
	}
	if p.upstream.Parent.carries(to) {
		return nil, p.deny(to.address.String()+udp.suffix(), errParentProxy.Error()+" cannot carry UDP; to send it directly, add the destination to the server's NO_PROXY", "")
	}
	server, err := p.upstream.DialUDP(to.address)
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.policy.allows(to) {
		return nil, errors.Join(errDenied, server.Close())
	}
	return p.udpFlows.add(id, to, server), nil
}

// denyUDP records a denied flow. If the address belongs to a name that the allowlist has for TCP or for another port, the denial gives that name.
func (p *Proxy) denyUDP(policy Policy, to destination) error {
	if to.class != public {
		return p.denyAddress(to)
	}
	names := p.upstream.namesOf(to.address.Addr())
	for _, r := range slices.Concat(policy...) {
		if slices.Contains(names, r.name) && policy.allowsLookup(r.name) && !policy.allowsName(r.name, udp, to.address.Port()) {
			rule := nameWithPort(r.name, to.address.Port()) + udp.suffix()
			return p.deny(rule, "the name is not allowed for UDP on this port", rule)
		}
	}
	return p.denyAddress(to)
}

func sendToServer(guest udpLink, id link.Flow, server *net.UDPConn, payload []byte) {
	keepOpen(server)
	if _, err := server.Write(payload); err != nil {
		passOnRefusal(guest, id, err)
	}
}

// keepOpen restarts a flow's idle time.
func keepOpen(server *net.UDPConn) {
	_ = server.SetReadDeadline(time.Now().Add(udpIdleTimeout)) // this fails only if the flow is closed
}

// passOnRefusal tells the guest if err says that the destination is unreachable. The kernel reports that to the next read or write.
func passOnRefusal(guest udpLink, id link.Flow, err error) {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		_ = guest.Refuse(id, link.PortClosed)
	case errors.Is(err, syscall.EHOSTUNREACH), errors.Is(err, syscall.ENETUNREACH):
		_ = guest.Refuse(id, link.Prohibited)
	}
}
