package egress

// This file decides, for each TCP connection of a guest, whether to allow it and where to connect it.

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"
)

const (
	dnsPort, httpPort, httpsPort = 53, 80, 443

	helloTimeout = 30 * time.Second
)

// carry serves one connection that the guest made to target.
//
// Many sites share an address, so allowing a name must not open its address to the other sites. If the connection itself
// gives a name, in a TLS hello or an HTTP request, that name is checked and dialled.
func (p *Proxy) carry(conn *net.TCPConn, target netip.AddrPort) error {
	address, port := target.Addr(), target.Port()
	if port == dnsPort {
		return p.serveDNSStream(conn)
	} else if address == gateway {
		address = loopback
	}
	policy, broker := p.current()
	to := p.upstream.locate("", port, address)[0]
	addressAllowed := policy.allows(to)
	// The host's outbound proxy, and NO_PROXY, decide by name. So the name is read from the connection even if the address alone is allowed.
	proxyNeedsName := addressAllowed && p.upstream.Parent.carries(to) && policy.hasNames(port)
	noRuleCanAllow := !addressAllowed && !policy.hasNames(port)
	needsTLSName := port == httpsPort && (!addressAllowed || proxyNeedsName)
	guest := &guestConn{TCPConn: conn}
	switch {
	case to.class == forbidden, noRuleCanAllow:
		return p.denyAddress(to)
	case broker.servesPort(port), needsTLSName:
		return p.carryTLS(guest, to, addressAllowed, broker)
	case proxyNeedsName && port == httpPort:
		return p.carryHTTPOrAnything(guest, to)
	case addressAllowed:
		return p.connect(guest, to, nil)
	case port == httpPort:
		return p.carryHTTP(guest, to)
	default:
		// The server may speak first, so the proxy connects at once, and checks any TLS hello before passing it on.
		return p.connect(guest, p.named(to), func() error {
			if name := guest.peekHello(); name != "" && !policy.allowsName(name, port) {
				return p.denyName(name, port)
			}
			return nil
		})
	}
}

// named returns the destination with an allowed name that resolves to its address, if there is such a name.
func (p *Proxy) named(to destination) destination {
	policy, _ := p.current()
	port := to.address.Port()
	for _, name := range p.upstream.namesOf(to.address.Addr()) {
		if policy.allowsName(name, port) {
			to.name = name
			return to
		}
	}
	// The cache of lookups may lack this address, after a restart of the daemon or an eviction. So the allowed names are resolved again.
	const maxLookedUp = 16
	names := policy.exactNames(port)
	for _, name := range names[:min(len(names), maxLookedUp)] {
		found, _ := p.upstream.resolve(p.life, name, port) // a failed lookup matches nothing
		if slices.ContainsFunc(found, func(d destination) bool { return d.address == to.address }) {
			to.name = name
			break
		}
	}
	return to
}

// carryTLS routes a connection by the name in its TLS hello. addressAllowed says that its address alone is allowed.
func (p *Proxy) carryTLS(guest *guestConn, to destination, addressAllowed bool, broker *Broker) error {
	// Setting a deadline fails only on a closed connection, and then the read fails too.
	_ = guest.SetReadDeadline(time.Now().Add(helloTimeout))
	name := guest.peekHello()
	_ = guest.SetReadDeadline(time.Time{})
	policy, _ := p.current()
	port := to.address.Port()
	parentWantsName := p.upstream.Parent.carries(to) && policy.allowsName(name, port)
	switch {
	case broker.serves(name, port):
		return p.carryBrokered(guest, name, port, broker)
	case addressAllowed && !parentWantsName, name == "":
		return p.connect(guest, to, nil)
	default:
		server, err := p.dialName(p.life, name, port)
		if err != nil {
			return err
		}
		return splice(guest, server, nil)
	}
}

// carryHTTPOrAnything serves a connection to an address that is allowed. If it begins with a request for an allowed name, that name is dialled.
func (p *Proxy) carryHTTPOrAnything(guest *guestConn, to destination) error {
	_ = guest.SetReadDeadline(time.Now().Add(helloTimeout))
	name := guest.peekHost()
	_ = guest.SetReadDeadline(time.Time{})
	if policy, _ := p.current(); policy.allowsName(name, httpPort) {
		return p.carryHTTP(guest, to)
	}
	return p.connect(guest, to, nil)
}

func (p *Proxy) connect(guest *guestConn, to destination, check func() error) error {
	server, err := p.dial(p.life, to)
	if err != nil {
		return err
	}
	return splice(guest, server, check)
}

// splice copies data both ways, and passes on the end of each direction. Nothing goes to the server until check, if not nil, has passed.
func splice(guest *guestConn, server *flow, check func() error) error {
	defer server.Close()
	ended := make(chan error, 2)
	go func() {
		var err error
		if check != nil {
			err = check()
		}
		if err == nil {
			_, err = server.Write(guest.ahead)
		}
		if err == nil {
			err = copyToEnd(server.stream, guest.TCPConn)
		}
		ended <- err
	}()
	go func() { ended <- copyToEnd(guest.TCPConn, server.stream) }()
	if err := <-ended; err != nil {
		return err
	}
	return <-ended
}

func copyToEnd(to, from stream) error {
	if _, err := io.Copy(to, from); err != nil {
		return err
	}
	_ = to.CloseWrite() // its peer may have closed first
	return nil
}

// guestConn is a connection from the guest. ahead holds the bytes that were read to find a name, which Read returns first.
type guestConn struct {
	*net.TCPConn
	ahead []byte
}

func (c *guestConn) Read(p []byte) (int, error) {
	if len(c.ahead) == 0 {
		return c.TCPConn.Read(p)
	}
	n := copy(p, c.ahead)
	c.ahead = c.ahead[n:]
	return n, nil
}

// peekHost returns the host that an HTTP request names, and keeps what it has read for the server.
func (c *guestConn) peekHost() string {
	var seen bytes.Buffer
	request, err := http.ReadRequest(bufio.NewReader(io.TeeReader(io.LimitReader(c.TCPConn, maxHeader), &seen)))
	c.ahead = seen.Bytes()
	if err != nil {
		return ""
	}
	return hostOf(request)
}

// peekHello returns the server name in a TLS hello, and keeps what it has read for the server.
func (c *guestConn) peekHello() string {
	var seen bytes.Buffer
	name := readHello(c.TCPConn, &seen)
	c.ahead = seen.Bytes()
	return name
}
