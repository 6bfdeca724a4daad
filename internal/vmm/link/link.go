// Package link is the host's end of a guest's NIC. The tap is alone in the VMM's network namespace, and nothing is
// forwarded. A firewall there hands all TCP, DNS and other UDP to three sockets, and rejects the rest.
package link

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// A later daemon looks for the sockets in the same places, so these never change.
const (
	tcpPort, dnsPort = 15001, 15053
	// firstKept is the descriptor at which a VMM keeps the first socket, for a daemon that cannot enter its namespace.
	firstKept = 200
	keptUDP   = firstKept + 2
)

// Link is the sockets that receive a guest's traffic. Traffic that arrives before they are served waits in the kernel.
type Link struct {
	TCP *net.TCPListener
	DNS *net.UDPConn
	// UDP is nil if the link cannot carry UDP, and NoUDP then says why.
	UDP   *UDP
	NoUDP error
}

// Namespace is a process in the network namespace that holds the guest's tap.
type Namespace interface {
	// InNetwork runs do on a thread that is in the process's network namespace.
	InNetwork(do func() error) error
	// File returns a duplicate of one of the process's descriptors.
	File(number int) (*os.File, error)
}

// Open makes the sockets inside the VMM's namespace. If the daemon may not enter it, Open takes the sockets that Keep has left in the VMM.
func Open(vmm Namespace) (*Link, error) { return open(vmm, newRawSocket) }

// Reopen is Open for a VMM that an earlier daemon started, whose firewall may still reject all UDP.
func Reopen(vmm Namespace) (*Link, error) {
	return open(vmm, func() (*os.File, error) {
		if err := upgradeFirewall(); err != nil {
			return nil, err
		}
		return newRawSocket()
	})
}

func open(vmm Namespace, makeRawSocket func() (*os.File, error)) (*Link, error) {
	var files [2]*os.File
	var raw *os.File
	var noUDP error
	defer func() { files[0].Close(); files[1].Close(); raw.Close() }()
	notEntered := vmm.InNetwork(func() (err error) {
		if files, err = listen(); err == nil {
			raw, noUDP = makeRawSocket()
		}
		return err
	})
	if notEntered != nil {
		for i := range files {
			var err error
			if files[i], err = vmm.File(firstKept + i); err != nil {
				return nil, fmt.Errorf("reach the guest's network: %w", errors.Join(notEntered, err))
			}
		}
		raw, noUDP = borrowRawSocket(vmm)
	}
	listener, noListener := net.FileListener(files[0])
	packets, noPackets := net.FilePacketConn(files[1])
	tcp, _ := listener.(*net.TCPListener)
	dns, _ := packets.(*net.UDPConn)
	if tcp != nil && dns != nil {
		l := &Link{TCP: tcp, DNS: dns, NoUDP: noUDP}
		if noUDP == nil {
			l.UDP, l.NoUDP = newUDP(raw)
		}
		// A lack of descriptors passes, so it must not cost the guest its UDP for good.
		if errors.Is(l.NoUDP, unix.EMFILE) || errors.Is(l.NoUDP, unix.ENFILE) {
			l.Close()
			return nil, l.NoUDP
		}
		return l, nil
	}
	if noListener == nil {
		listener.Close()
	}
	if noPackets == nil {
		packets.Close()
	}
	return nil, errors.Join(errors.New("the VMM does not hold the guest's sockets"), noListener, noPackets)
}

var errNotKept = errors.New("the VM was started without support for UDP; pause and resume the sandbox to add it")

// borrowRawSocket takes the raw socket that Keep has left in the VMM. In an earlier release's VMM, that descriptor is closed or is another file.
func borrowRawSocket(vmm Namespace) (*os.File, error) {
	file, err := vmm.File(keptUDP)
	if errors.Is(err, unix.EBADF) {
		return nil, errNotKept
	} else if err != nil {
		return nil, err
	}
	if kind, err := unix.GetsockoptInt(int(file.Fd()), unix.SOL_SOCKET, unix.SO_TYPE); err != nil || kind != unix.SOCK_RAW {
		file.Close()
		return nil, errNotKept
	}
	return file, nil
}

// Keep makes the sockets from inside the namespace, and leaves them open across an exec.
func Keep() error {
	files, err := listen()
	for i, file := range files {
		if err == nil {
			err = unix.Dup3(int(file.Fd()), firstKept+i, 0)
		}
	}
	if err != nil {
		return err
	}
	raw, err := newRawSocket()
	if errors.Is(err, os.ErrPermission) {
		return nil // a security policy forbids raw sockets, and the guest still gets TCP
	} else if err != nil {
		return err
	}
	defer raw.Close()
	return unix.Dup3(int(raw.Fd()), keptUDP, 0)
}

func listen() (files [2]*os.File, _ error) {
	gateway := gatewayAddress.As4()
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

// Close closes the sockets.
func (l *Link) Close() {
	l.TCP.Close()
	l.DNS.Close()
	if l.UDP != nil {
		l.UDP.socket.Close()
	}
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
