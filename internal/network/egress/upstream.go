package egress

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	lookupTimeout = 10 * time.Second
	dialTimeout   = 10 * time.Second

	// These bound the memory of which names resolved to which addresses.
	maxAddresses       = 8192
	maxNamesPerAddress = 32
)

// Upstream is the host's own network, which all of a node's proxies share.
type Upstream struct {
	Lookup  func(ctx context.Context, name string) ([]netip.Addr, error)
	Dial    func(ctx context.Context, to netip.AddrPort) (*net.TCPConn, error)
	DialUDP func(to netip.AddrPort) (*net.UDPConn, error)
	// Own returns the host's addresses.
	Own func() ([]netip.Addr, error)
	// Parent is the proxy that public addresses are reached through, or nil.
	Parent *ParentProxy
	// Denied counts what all the proxies have refused.
	Denied atomic.Int64

	// recent and older hold the names that resolved to each address. When recent is full, it replaces older.
	// A cached lookup grants no access, so all guests share the cache. That way a fork can use the lookups of its parent.
	mu            sync.Mutex
	recent, older map[netip.Addr][]string
}

// NewUpstream uses the host's resolver and routes.
func NewUpstream() *Upstream {
	return &Upstream{
		Lookup: func(ctx context.Context, name string) ([]netip.Addr, error) {
			// The final dot keeps the host's search domains out of it.
			return net.DefaultResolver.LookupNetIP(ctx, "ip", name+".")
		},
		Dial: func(ctx context.Context, to netip.AddrPort) (*net.TCPConn, error) {
			return (&net.Dialer{Timeout: dialTimeout}).DialTCP(ctx, "tcp", netip.AddrPort{}, to)
		},
		DialUDP: func(to netip.AddrPort) (*net.UDPConn, error) {
			return net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
		},
		Own: func() (own []netip.Addr, _ error) {
			addresses, err := net.InterfaceAddrs()
			for _, address := range addresses {
				if prefix, err := netip.ParsePrefix(address.String()); err == nil {
					own = append(own, prefix.Addr())
				}
			}
			return own, err
		},
	}
}

// stream is a connection whose two directions end separately.
type stream interface {
	net.Conn
	CloseWrite() error
}

// connect opens a connection to a destination that the caller has checked.
func (u *Upstream) connect(ctx context.Context, to destination) (stream, error) {
	if u.Parent.carries(to) {
		return u.Parent.tunnel(ctx, to)
	}
	return u.connectDirectly(ctx, to)
}

func (u *Upstream) connectDirectly(ctx context.Context, to destination) (stream, error) {
	if to.unresolved {
		return nil, errors.New("the name has no address")
	}
	conn, err := u.Dial(ctx, to.address)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

// locate turns addresses into TCP destinations, each with its class. If the host's own addresses cannot be listed, every destination is forbidden.
func (u *Upstream) locate(name string, port uint16, addresses ...netip.Addr) (found []destination) {
	own, err := u.Own()
	for _, address := range addresses {
		d := destination{name: name, address: netip.AddrPortFrom(address.Unmap(), port), class: forbidden}
		if err == nil {
			d.class, d.within = classify(address, own)
		}
		found = append(found, d)
	}
	return found
}

// resolve looks up a name. It puts IPv4 addresses first, since many hosts have no IPv6 route.
func (u *Upstream) resolve(ctx context.Context, name string, port uint16) ([]destination, error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	addresses, err := u.Lookup(ctx, name)
	found := u.locate(name, port, addresses...)
	slices.SortStableFunc(found, func(a, b destination) int { return cmp.Compare(a.address.Addr().BitLen(), b.address.Addr().BitLen()) })
	return found, err
}

// route is like resolve, but if the host cannot look up the name, it leaves that to a parent proxy that takes names.
func (u *Upstream) route(ctx context.Context, name string, port uint16) ([]destination, error) {
	found, err := u.resolve(ctx, name, port)
	unresolved := destination{name: name, address: netip.AddrPortFrom(dummyAddress, port), class: public, unresolved: true}
	// The proxy would try a name without a dot in its own search domains.
	if len(found) == 0 && u.Parent.carries(unresolved) && u.Parent.byName && strings.Contains(name, ".") {
		return []destination{unresolved}, nil
	}
	return found, err
}

func (u *Upstream) remember(name string, address netip.Addr) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.recent == nil || len(u.recent) >= maxAddresses {
		u.recent, u.older = map[netip.Addr][]string{}, u.recent
	}
	names := slices.DeleteFunc(u.recent[address], func(known string) bool { return known == name })
	u.recent[address] = append(names[max(0, len(names)+1-maxNamesPerAddress):], name)
}

func (u *Upstream) namesOf(address netip.Addr) []string {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Concat(u.recent[address], u.older[address])
}

// AllowsPrivate reports whether any of the rules opens the host itself, or a private range.
func (u *Upstream) AllowsPrivate(rules Rules) bool {
	return slices.ContainsFunc(rules, func(r rule) bool {
		if r.prefix.Bits() <= 0 {
			return false // the rule is a name, or a /0, which allows only public addresses
		}
		// A range that begins with a forbidden address may go on with private ones.
		d := u.locate("", r.port, r.prefix.Addr())[0]
		d.protocol = r.protocol
		return d.class == forbidden || d.class == private && Rules{r}.allow(d)
	})
}

// ErrNotAllowed is what a Dialer returns for a destination that its policy does not allow.
var ErrNotAllowed = errors.New("the address is not allowed")

// Dialer returns a dial function for the host's downloads on a guest's behalf. It connects only where the guest itself could.
func (u *Upstream) Dialer(policy Policy) DialFunc { return u.dialer(policy, u.connect) }

// DirectDialer is like Dialer, but uses no parent proxy. So a connection's remote address is the address that was checked.
func (u *Upstream) DirectDialer(policy Policy) DialFunc { return u.dialer(policy, u.connectDirectly) }

// DialFunc is what an http.Transport dials with.
type DialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

func (u *Upstream) dialer(policy Policy, connect func(context.Context, destination) (stream, error)) DialFunc {
	return func(ctx context.Context, _, address string) (conn net.Conn, err error) {
		host, portText, _ := net.SplitHostPort(address)
		port, _ := strconv.ParseUint(portText, 10, 16)
		var found []destination
		if literal, parseErr := netip.ParseAddr(host); parseErr == nil {
			found = u.locate("", uint16(port), literal)
		} else if policy.allowsName(normalise(host), tcp, uint16(port)) {
			if found, err = u.route(ctx, normalise(host), uint16(port)); len(found) == 0 {
				return nil, err
			}
		}
		err = ErrNotAllowed
		for _, to := range found {
			if port != anyPort && policy.allows(to) {
				if conn, err = connect(ctx, to); err == nil {
					return conn, nil
				}
			}
		}
		return nil, err
	}
}
