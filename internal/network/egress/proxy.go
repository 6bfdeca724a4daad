// Package egress is the only way out of a guest: a proxy on the host that answers its DNS queries, checks each of its
// TCP connections and UDP flows against an allowlist, and dials for it.
package egress

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"mitos.run/mitos/internal/util/netif"
	"mitos.run/mitos/internal/vmm/link"
)

// HostName is the name at which a guest reaches the host's loopback, if a rule allows that.
const HostName = "host.mitos.internal"

var (
	gateway  = netip.MustParseAddr(netif.GatewayIP)
	loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

	errDenied = errors.New("the sandbox's allowlist denies it")
)

// Proxy serves one guest. It lets nothing through, and answers nothing, until the first Allow.
type Proxy struct {
	link     *link.Link
	upstream *Upstream
	life     context.Context
	end      context.CancelFunc
	start    sync.Once
	denials
	connections connections
	udpFlows    udpFlows

	mu     sync.Mutex
	policy Policy
	broker *Broker
	flows  map[*flow]bool
}

// flow is a connection that was dialled for the guest.
type flow struct {
	stream
	to    destination
	proxy *Proxy
}

// NewProxy returns the proxy for a guest's network link. Closing the proxy closes the link.
func NewProxy(guest *link.Link, upstream *Upstream) *Proxy {
	p := &Proxy{link: guest, upstream: upstream, denials: denials{total: &upstream.Denied}, flows: map[*flow]bool{}}
	p.connections.denials = &p.denials
	p.life, p.end = context.WithCancel(context.Background())
	return p
}

// Allow replaces the policy, and cuts every connection and UDP flow that the new policy does not allow. The broker may be nil.
func (p *Proxy) Allow(policy Policy, broker *Broker) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.policy, p.broker = policy, broker
	for f := range p.flows {
		if !policy.allows(f.to) {
			f.cut()
		}
	}
	p.udpFlows.closeDenied(policy)
	if p.link.NoUDP != nil && policy.hasUDP() {
		// The proxy never sees this guest's datagrams, so it cannot list them one by one.
		p.record("all UDP", p.link.NoUDP.Error(), "")
	}
	p.start.Do(func() {
		go p.serveTCP()
		go p.serveDNS()
		if p.link.UDP != nil {
			go p.serveUDP(p.link.UDP)
		}
	})
}

// Close cuts every connection and UDP flow.
func (p *Proxy) Close() {
	p.end()
	p.link.Close()
	p.Allow(nil, nil)
}

func (p *Proxy) current() (Policy, *Broker) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.policy, p.broker
}

func (p *Proxy) serveTCP() {
	for p.life.Err() == nil {
		conn, err := p.link.TCP.AcceptTCP()
		if err != nil {
			time.Sleep(50 * time.Millisecond) // the host may be out of descriptors
			continue
		}
		if target, err := link.Destination(conn); err != nil {
			hangUp(conn, err)
		} else {
			p.serveConnection(conn, target)
		}
	}
}

// serveConnection starts to carry a connection that the guest made to target, unless the guest has too many.
func (p *Proxy) serveConnection(conn *net.TCPConn, target netip.AddrPort) {
	guest := p.connections.add(p.life, conn, target)
	if guest == nil {
		hangUp(conn, p.deny("a connection", "too many connections are open", ""))
		return
	}
	go func() {
		defer p.connections.remove(guest)
		defer context.AfterFunc(guest.life, func() { hangUp(conn, guest.life.Err()) })()
		hangUp(conn, p.carry(guest))
	}()
}

// hangUp closes a guest's connection. After a failure it sends a reset, so that the guest does not mistake the failure for a normal end.
func hangUp(conn *net.TCPConn, failure error) {
	if failure != nil {
		_ = conn.SetLinger(0) // it may be closed already
	}
	conn.Close()
}

// dial is the one place from which a guest's TCP leaves the host.
func (p *Proxy) dial(ctx context.Context, to destination) (*flow, error) {
	if policy, _ := p.current(); !policy.allows(to) {
		return nil, p.denyAddress(to)
	}
	conn, err := p.upstream.connect(ctx, to)
	if errors.Is(err, errParentProxy) {
		// The guest sees only a reset, so the reason goes in the sandbox's list of denials.
		p.record(cmp.Or(to.name, to.address.Addr().String()), err.Error(), "")
	}
	if err != nil {
		return nil, err
	}
	f := &flow{conn, to, p}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.policy.allows(to) {
		return nil, errors.Join(errDenied, conn.Close())
	}
	p.flows[f] = true
	return f, nil
}

// dialName connects to an address that the host's resolver gives for a name, whichever address the guest connected to.
func (p *Proxy) dialName(ctx context.Context, name string, port uint16) (f *flow, err error) {
	const maxAttempts = 3
	allowed, err := p.resolve(ctx, name, port, tcp)
	for _, to := range allowed[:min(len(allowed), maxAttempts)] {
		if f, err = p.dial(ctx, to); err == nil {
			break
		}
	}
	return f, err
}

// cut closes the connection at once. Closing TLS would first write to the parent proxy, which may not be reading.
func (f *flow) cut() {
	if encrypted, isTLS := f.stream.(*tls.Conn); isTLS {
		encrypted.NetConn().Close()
		return
	}
	f.stream.Close()
}

func (f *flow) Close() error {
	f.proxy.mu.Lock()
	delete(f.proxy.flows, f)
	f.proxy.mu.Unlock()
	return f.stream.Close()
}
