package egress

// This file is the guest's DNS server.

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

const (
	answerTTL = 30
	// maxAnswers keeps a reply within the 512 bytes that every client accepts.
	maxAnswers = 8
	maxQuery   = 4096
	// maxLookups bounds the lookups that one guest can have in progress.
	maxLookups = 32
)

// dummyAddress is the answer for a name that has only IPv6 addresses, which the guest cannot use, or that only the parent proxy can look up.
// It works for HTTP and HTTPS, where the proxy dials the name that the connection itself gives.
var dummyAddress = netip.AddrFrom4([4]byte{192, 0, 0, 8})

func (p *Proxy) serveDNS() {
	slots := make(chan struct{}, maxLookups)
	for buffer := make([]byte, maxQuery); p.life.Err() == nil; {
		n, guest, err := p.link.DNS.ReadFromUDPAddrPort(buffer)
		if err != nil {
			time.Sleep(50 * time.Millisecond)
			continue
		}
		query := slices.Clone(buffer[:n])
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			if reply, err := p.answer(query); err == nil {
				_, _ = p.link.DNS.WriteToUDPAddrPort(reply, guest) // the guest asks again
			}
		}()
	}
}

func (p *Proxy) serveDNSStream(conn net.Conn) error {
	for {
		var length uint16
		if conn.SetDeadline(time.Now().Add(helloTimeout)) != nil || binary.Read(conn, binary.BigEndian, &length) != nil || length > maxQuery {
			return nil //nolint:nilerr // a closed or idle connection is the normal end
		}
		query := make([]byte, length)
		_, err := io.ReadFull(conn, query)
		var reply []byte
		if err == nil {
			reply, err = p.answer(query)
		}
		if err == nil {
			_, err = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
		}
		if err != nil {
			return err
		}
	}
}

// answer replies to a DNS query, and never forwards it. The host looks up an allowed name itself, and the guest gets only addresses.
func (p *Proxy) answer(query []byte) ([]byte, error) {
	var parser dnsmessage.Parser
	header, err := parser.Start(query)
	if err != nil || header.Response || header.OpCode != 0 {
		return nil, errors.Join(errors.New("the message is not a DNS query"), err)
	}
	question, err := parser.Question()
	if err != nil {
		return nil, err
	}
	reply := dnsmessage.Message{
		Header:    dnsmessage.Header{ID: header.ID, Response: true, RecursionDesired: header.RecursionDesired, RecursionAvailable: true},
		Questions: []dnsmessage.Question{question},
	}
	addresses, err := p.addressesOf(normalise(question.Name.String()), question.Type == dnsmessage.TypeA)
	if failure, ours := errors.AsType[*net.DNSError](err); errors.Is(err, errDenied) || ours && failure.IsNotFound {
		// The code is NXDOMAIN, since a client would retry after REFUSED.
		reply.RCode = dnsmessage.RCodeNameError
	} else if err != nil {
		reply.RCode = dnsmessage.RCodeServerFailure
	}
	for _, address := range addresses[:min(len(addresses), maxAnswers)] {
		reply.Answers = append(reply.Answers, dnsmessage.Resource{
			Header: dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET, TTL: answerTTL},
			Body:   &dnsmessage.AResource{A: address.As4()},
		})
	}
	return reply.Pack()
}

// addressesOf returns the IPv4 addresses at which the guest should reach a name. A query that is not for an A record gets no records.
func (p *Proxy) addressesOf(name string, typeA bool) (addresses []netip.Addr, _ error) {
	policy, _ := p.current()
	switch {
	case name == HostName && typeA:
		return []netip.Addr{gateway}, nil
	case name == HostName, !typeA && policy.allowsLookup(name):
		return nil, nil
	case !typeA:
		return nil, errDenied // the denial is recorded for the A query, which clients send too
	}
	allowed, err := p.resolve(p.life, name, anyPort, tcp, udp)
	for _, to := range allowed {
		switch address := to.address.Addr(); {
		case to.unresolved:
			addresses = append(addresses, dummyAddress)
		case address == loopback:
			addresses = append(addresses, gateway)
		case address.Is4():
			p.upstream.remember(name, address)
			addresses = append(addresses, address)
		case addresses == nil:
			addresses = append(addresses, dummyAddress)
		}
	}
	return addresses, err
}
