package link

// This file carries all of a guest's UDP, other than DNS, over one raw socket.
// A daemon without root cannot make more sockets in the namespace later, and only a raw socket can answer from any address and port.

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/datagram"
	"mitos.run/mitos/internal/util/netif"
)

const (
	udpHeaderLength = 8
	// maxFragment is how much of an IP packet's payload fits in the tap's MTU.
	maxFragment = 1500 - ipv4.HeaderLen
	maxPayload  = math.MaxUint16 - ipv4.HeaderLen - udpHeaderLength
)

var guestAddress, gatewayAddress = netip.MustParseAddr(netif.GuestIP), netip.MustParseAddr(netif.GatewayIP)

// Flow identifies the datagrams between one port of the guest and one destination.
type Flow struct {
	GuestPort uint16
	// Target is the destination as the guest gave it.
	Target netip.AddrPort
}

// Refusal is the code of an ICMP "destination unreachable" message.
type Refusal int

const (
	// PortClosed makes the guest's socket fail with ECONNREFUSED.
	PortClosed Refusal = 3
	// Prohibited makes the guest's socket fail with EHOSTUNREACH.
	Prohibited Refusal = 13
)

// UDP receives a guest's datagrams, and sends it replies. It is safe for concurrent use.
type UDP struct {
	socket *net.IPConn
	// packetsSent numbers the packets, so that the guest can tell their fragments apart.
	packetsSent atomic.Uint32
}

func newRawSocket() (*os.File, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_UDP)
	if err != nil {
		return nil, fmt.Errorf("make a raw socket, which needs CAP_NET_RAW: %w", err)
	}
	file := os.NewFile(uintptr(fd), "link")
	if err := unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_HDRINCL, 1); err != nil {
		file.Close()
		return nil, os.NewSyscallError("setsockopt", err)
	}
	return file, nil
}

func newUDP(raw *os.File) (*UDP, error) {
	conn, err := net.FilePacketConn(raw)
	if err != nil {
		return nil, err
	}
	socket, isRaw := conn.(*net.IPConn)
	if !isRaw {
		return nil, errors.Join(errNotKept, conn.Close())
	}
	return &UDP{socket: socket}, nil
}

// Receive waits for one packet. If that is a valid datagram and not DNS, Receive passes it to use, which must not keep the payload.
func (u *UDP) Receive(use func(flow Flow, payload []byte)) error {
	return datagram.Read(u.socket, func(packet []byte) {
		if flow, payload, valid := parseDatagram(packet); valid && flow.Target != netip.AddrPortFrom(gatewayAddress, dnsPort) {
			use(flow, payload)
		}
	})
}

// parseDatagram reads an IPv4 packet that holds UDP. The kernel has joined its fragments, and has checked only its IP header.
func parseDatagram(packet []byte) (_ Flow, payload []byte, valid bool) {
	header, err := ipv4.ParseHeader(packet)
	if err != nil || len(packet) < header.Len+udpHeaderLength {
		return Flow{}, nil, false
	}
	source, _ := netip.AddrFromSlice(header.Src.To4())
	target, _ := netip.AddrFromSlice(header.Dst.To4())
	udp := packet[header.Len:]
	sourcePort, targetPort, length := binary.BigEndian.Uint16(udp), binary.BigEndian.Uint16(udp[2:]), int(binary.BigEndian.Uint16(udp[4:]))
	if source != guestAddress || targetPort == 0 || length < udpHeaderLength || length > len(udp) {
		return Flow{}, nil, false
	}
	return Flow{sourcePort, netip.AddrPortFrom(target, targetPort)}, udp[udpHeaderLength:length], true
}

// Reply sends the guest a datagram from the flow's target.
func (u *UDP) Reply(flow Flow, payload []byte) error {
	if len(payload) > maxPayload {
		return unix.EMSGSIZE
	}
	return u.send(unix.IPPROTO_UDP, flow.Target.Addr(), append(udpHeader(flow.Target.Port(), flow.GuestPort, len(payload)), payload...))
}

// Refuse tells the guest that a datagram of the flow was not delivered.
func (u *UDP) Refuse(flow Flow, why Refusal) error {
	// The guest finds its socket by the headers that the message quotes.
	quoted, err := ipHeader(unix.IPPROTO_UDP, guestAddress, flow.Target.Addr(), udpHeaderLength).Marshal()
	if err != nil {
		return err
	}
	quoted = append(quoted, udpHeader(flow.GuestPort, flow.Target.Port(), 0)...)
	message, err := (&icmp.Message{Type: ipv4.ICMPTypeDestinationUnreachable, Code: int(why), Body: &icmp.DstUnreach{Data: quoted}}).Marshal(nil)
	if err != nil {
		return err
	}
	return u.send(unix.IPPROTO_ICMP, gatewayAddress, message)
}

// send sends the guest one IP packet. The kernel does not fragment a packet that comes with its header, so send does.
func (u *UDP) send(protocol int, from netip.Addr, payload []byte) error {
	id := 1 + int(u.packetsSent.Add(1)%math.MaxUint16) // the kernel would replace a zero, differently in each fragment
	offset := 0
	for fragment := range slices.Chunk(payload, maxFragment) {
		header := ipHeader(protocol, from, guestAddress, len(fragment))
		header.ID, header.FragOff = id, offset/8
		offset += len(fragment)
		if offset < len(payload) {
			header.Flags = ipv4.MoreFragments
		}
		packet, err := header.Marshal()
		if err != nil {
			return err
		}
		if _, err := u.socket.WriteToIP(append(packet, fragment...), &net.IPAddr{IP: header.Dst}); err != nil {
			return err
		}
	}
	return nil
}

// ipHeader leaves the checksum for the kernel to fill in.
func ipHeader(protocol int, from, to netip.Addr, payloadLength int) *ipv4.Header {
	return &ipv4.Header{
		Version: ipv4.Version, Len: ipv4.HeaderLen, TotalLen: ipv4.HeaderLen + payloadLength, TTL: 64, Protocol: protocol, Src: from.AsSlice(), Dst: to.AsSlice(),
	}
}

// udpHeader has no checksum, which is optional in IPv4. The tap cannot damage a packet.
func udpHeader(from, to uint16, payloadLength int) []byte {
	header := make([]byte, udpHeaderLength)
	binary.BigEndian.PutUint16(header, from)
	binary.BigEndian.PutUint16(header[2:], to)
	binary.BigEndian.PutUint16(header[4:], uint16(udpHeaderLength+payloadLength))
	return header
}
