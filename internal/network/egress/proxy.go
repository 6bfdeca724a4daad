// Package egress is the only way out of a guest: a proxy on the host that answers its DNS queries, checks each of its
// TCP connections against an allowlist, and dials for it.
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

// HostName is how a guest calls the host's loopback, where a rule names that.
const HostName = "host.mitos.internal"

// These bound what one guest can make the host hold.
const (
	maxConnections = 256
	maxLookups     = 32
)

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

// NewProxy takes the link over.
func NewProxy(guest *link.Link, upstream *Upstream) *Proxy {
	p := &Proxy{link: guest, upstream: upstream, denials: denials{total: &upstream.Denied}, flows: map[*flow]bool{}}
	p.life, p.end = context.WithCancel(context.Background())
	return p
}

// Allow replaces the policy, and cuts every connection that the new one would not allow. The broker may be nil.
func (p *Proxy) Allow(policy Policy, broker *Broker) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.policy, p.broker = policy, broker
	for f := range p.flows {
		if !policy.allows(f.to) {
			f.cut()
		}
	}
	p.start.Do(func() {
		go p.serveTCP()
		go p.serveDNS()
	})
}

// Close cuts every connection.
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
	slots := make(chan struct{}, maxConnections)
	for p.life.Err() == nil {
		conn, err := p.link.TCP.AcceptTCP()
		if err != nil {
			time.Sleep(50 * time.Millisecond) // the host may be out of descriptors
			continue
		}
		select {
		case slots <- struct{}{}:
			go func() {
				defer func() { <-slots }()
				defer context.AfterFunc(p.life, func() { conn.Close() })()
				to, err := link.Destination(conn)
				if err == nil {
					err = p.carry(conn, to)
				}
				hangUp(conn, err)
			}()
		default:
			hangUp(conn, p.deny("a connection", "too many are open", ""))
		}
	}
}

// hangUp resets a connection that failed, so that the guest does not take it for one that ended.
func hangUp(conn *net.TCPConn, failure error) {
	if failure != nil {
		_ = conn.SetLinger(0) // it may be closed already
	}
	conn.Close()
}

// dial is the one place from which a guest's traffic leaves the host.
func (p *Proxy) dial(ctx context.Context, to destination) (*flow, error) {
	if policy, _ := p.current(); !policy.allows(to) {
		return nil, p.denyAddress(to)
	}
	conn, err := p.upstream.connect(ctx, to)
	if errors.Is(err, errParentProxy) {
		// The guest sees only a reset, so its logs say why.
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

// dialName goes where the host's resolver says, whatever address the guest had in mind.
func (p *Proxy) dialName(ctx context.Context, name string, port uint16) (f *flow, err error) {
	const maxAttempts = 3
	allowed, err := p.resolve(ctx, name, port)
	for _, to := range allowed[:min(len(allowed), maxAttempts)] {
		if f, err = p.dial(ctx, to); err == nil {
			break
		}
	}
	return f, err
}

// resolve returns those addresses of a name that the guest may reach, or else an error. It looks up no name that is not allowed.
func (p *Proxy) resolve(ctx context.Context, name string, port uint16) (allowed []destination, _ error) {
	policy, _ := p.current()
	if !policy.allowsName(name, port) {
		return nil, p.denyName(name, port)
	}
	found, err := p.upstream.route(ctx, name, port)
	if len(found) == 0 {
		return nil, errors.Join(errors.New("the name has no address"), err)
	}
	for _, to := range found {
		if policy.allows(to) {
			allowed = append(allowed, to)
		}
	}
	if allowed == nil {
		return nil, p.denyAddress(found[0])
	}
	return allowed, nil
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
