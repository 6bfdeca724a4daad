// Package link is the host's end of a guest's NIC. The tap is alone in the VMM's network namespace, and nothing is
// forwarded. A firewall there turns all TCP and DNS into two sockets, and rejects the rest.
package link

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/netif"
)

// A later daemon looks for the sockets in the same places, so these never change.
const (
	tcpPort, dnsPort = 15001, 15053
	// firstKept is the descriptor at which a VMM keeps the first socket, for a daemon that cannot enter its namespace.
	firstKept = 200
)

// Link is the two sockets that receive a guest's TCP and DNS. Traffic that arrives before they are served waits in the kernel.
type Link struct {
	TCP *net.TCPListener
	DNS *net.UDPConn
}

// Namespace is a process in the network namespace that holds the guest's tap.
type Namespace interface {
	// InNetwork runs do on a thread that is in the process's network namespace.
	InNetwork(do func() error) error
	// File returns a duplicate of one of the process's descriptors.
	File(number int) (*os.File, error)
}

// Open makes the sockets inside the VMM's namespace. If the daemon may not enter it, Open takes the sockets that Keep has left in the VMM.
func Open(vmm Namespace) (*Link, error) {
	var files [2]*os.File
	defer func() { files[0].Close(); files[1].Close() }()
	notEntered := vmm.InNetwork(func() (err error) {
		files, err = listen()
		return err
	})
	if notEntered != nil {
		for i := range files {
			var err error
			if files[i], err = vmm.File(firstKept + i); err != nil {
				return nil, fmt.Errorf("reach the guest's network: %w", errors.Join(notEntered, err))
			}
		}
	}
	listener, noListener := net.FileListener(files[0])
	packets, noPackets := net.FilePacketConn(files[1])
	tcp, _ := listener.(*net.TCPListener)
	dns, _ := packets.(*net.UDPConn)
	if tcp != nil && dns != nil {
		return &Link{tcp, dns}, nil
	}
	if noListener == nil {
		listener.Close()
	}
	if noPackets == nil {
		packets.Close()
	}
	return nil, errors.Join(errors.New("the VMM does not hold the guest's sockets"), noListener, noPackets)
}

// Keep makes the sockets from inside the namespace, and leaves them open across an exec.
func Keep() error {
	files, err := listen()
	for i, file := range files {
		if err == nil {
			err = unix.Dup3(int(file.Fd()), firstKept+i, 0)
		}
	}
	return err
}

func listen() (files [2]*os.File, _ error) {
	gateway := netip.MustParseAddr(netif.GatewayIP).As4()
	for i, socket := range []struct{ kind, port int }{{unix.SOCK_STREAM, tcpPort}, {unix.SOCK_DGRAM, dnsPort}} {
		fd, err := unix.Socket(unix.AF_INET, socket.kind|unix.SOCK_CLOEXEC, 0)
		if err == nil {
			files[i] = os.NewFile(uintptr(fd), "link")
			// Connections of an earlier daemon may linger.
			err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
		}
		if err == nil {
			err = unix.Bind(fd, &unix.SockaddrInet4{Port: socket.port, Addr: gateway})
		}
		if err == nil && socket.kind == unix.SOCK_STREAM {
			err = unix.Listen(fd, 128)
		}
		if err != nil {
			files[0].Close()
			files[1].Close()
			return [2]*os.File{}, err
		}
	}
	return files, nil
}

// Close closes both sockets.
func (l *Link) Close() {
	l.TCP.Close()
	l.DNS.Close()
}

// Destination returns where the guest meant a connection to go.
func Destination(conn *net.TCPConn) (netip.AddrPort, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return netip.AddrPort{}, err
	}
	// The answer is a sockaddr_in, for which this call's type happens to have room.
	var answer *unix.IPv6Mreq
	var failure error
	err = raw.Control(func(fd uintptr) {
		answer, failure = unix.GetsockoptIPv6Mreq(int(fd), unix.SOL_IP, unix.SO_ORIGINAL_DST)
	})
	if err = errors.Join(err, failure); err != nil {
		return netip.AddrPort{}, err
	}
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(answer.Multiaddr[4:])), binary.BigEndian.Uint16(answer.Multiaddr[2:])), nil
}
