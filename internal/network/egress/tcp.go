package egress

// This file decides, for each TCP connection of a guest, whether to allow it and where to connect it.

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net/http"
	"time"
)

const (
	dnsPort, httpPort, httpsPort = 53, 80, 443

	helloTimeout = 30 * time.Second
)

// carry serves one connection that the guest made.
//
// Many sites share an address, so allowing a name must not open its address to the other sites. If the connection itself
// gives a name, in a TLS hello or an HTTP request, that name is checked and dialled.
func (p *Proxy) carry(guest *guestConn) error {
	port := guest.target.Port()
	if port == dnsPort {
		return p.serveDNSStream(guest)
	}
	policy, broker := p.current()
	to := p.locate(tcp, guest.target)
	addressAllowed := policy.allows(to)
	// The host's outbound proxy, and NO_PROXY, decide by name. So the name is read from the connection even if the address alone is allowed.
	proxyNeedsName := addressAllowed && p.upstream.Parent.carries(to) && policy.hasNames(tcp, port)
	noRuleCanAllow := !addressAllowed && !policy.hasNames(tcp, port)
	needsTLSName := port == httpsPort && (!addressAllowed || proxyNeedsName)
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
		return p.carryHTTP(guest.reachable, guest, to)
	default:
		// The server may speak first, so the proxy connects at once, and checks any TLS hello before passing it on.
		return p.connect(guest, p.named(guest.life, to), func() error {
			if name := guest.peekHello(); name != "" && !policy.allowsName(name, tcp, port) {
				return p.denyName(name, port)
			}
			return nil
		})
	}
}

// carryTLS routes a connection by the name in its TLS hello. addressAllowed says that its address alone is allowed.
func (p *Proxy) carryTLS(guest *guestConn, to destination, addressAllowed bool, broker *Broker) error {
	// Setting a deadline fails only on a closed connection, and then the read fails too.
	_ = guest.SetReadDeadline(time.Now().Add(helloTimeout))
	name := guest.peekHello()
	_ = guest.SetReadDeadline(time.Time{})
	policy, _ := p.current()
	port := to.address.Port()
	parentWantsName := p.upstream.Parent.carries(to) && policy.allowsName(name, tcp, port)
	switch {
	case broker.serves(name, port):
		return p.carryBrokered(guest, name, port, broker)
	case addressAllowed && !parentWantsName, name == "":
		return p.connect(guest, to, nil)
	default:
		server, err := p.dialName(guest.life, name, port)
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
	if policy, _ := p.current(); policy.allowsName(name, tcp, httpPort) {
		return p.carryHTTP(guest.reachable, guest, to)
	}
	return p.connect(guest, to, nil)
}

func (p *Proxy) connect(guest *guestConn, to destination, check func() error) error {
	server, err := p.dial(guest.life, to)
	if err != nil {
		return err
	}
	return splice(guest, server, check)
}

// splice copies data both ways, and passes on the end of each direction. Nothing goes to the server until check, if not nil, has passed.
func splice(guest *guestConn, server *flow, check func() error) error {
	defer server.Close()
	defer context.AfterFunc(guest.life, server.cut)()
	uploaded, downloaded := make(chan error, 1), make(chan error, 1)
	go func() { uploaded <- upload(guest, server, check) }()
	go func() { downloaded <- copyToEnd(guest.TCPConn, server.stream) }()
	select {
	case err := <-downloaded:
		if err != nil {
			return err
		}
		return <-uploaded
	case err := <-uploaded:
		if err != nil {
			return err
		}
	}
	// The server has all that the guest sent, and may never close its side.
	select {
	case err := <-downloaded:
		return err
	case <-guest.reachable.Done():
		return nil
	}
}

func upload(guest *guestConn, server *flow, check func() error) error {
	if check != nil {
		if err := check(); err != nil {
			return err
		}
	}
	if _, err := server.Write(guest.ahead); err != nil {
		return err
	}
	return copyToEnd(server.stream, guest.TCPConn)
}

func copyToEnd(to, from stream) error {
	if _, err := io.Copy(to, from); err != nil {
		return err
	}
	_ = to.CloseWrite() // its peer may have closed first
	return nil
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
