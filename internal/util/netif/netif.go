// Package netif configures the two ends of a VM's network link.
// It avoids package net, which would make the agent a dynamic executable.
package netif

import (
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Every VM has the same addresses, since each link sits in a namespace of its own.
// Snapshots hold these addresses, so they can never change. The range is never routed (RFC 7335).
const (
	GatewayIP = "192.0.0.1"
	GuestIP   = "192.0.0.2"
	GuestMAC  = "06:00:c0:00:00:02"

	gatewayMAC = "\x06\x00\xc0\x00\x00\x01"
	netmask    = "255.255.255.252"
)

// UpLoopback brings up the loopback device.
func UpLoopback() error {
	return configure(func(socket int) error { return up(socket, "lo") })
}

// UpGuest brings up the guest's NIC, and routes everything to the gateway.
func UpGuest(name string) error {
	return configure(func(socket int) error {
		if err := upWithAddress(socket, name, GuestIP); err != nil {
			return err
		}
		route := rtentry{dst: sockaddr("0.0.0.0"), mask: sockaddr("0.0.0.0"), gateway: sockaddr(GatewayIP), flags: unix.RTF_UP | unix.RTF_GATEWAY}
		return ioctl(socket, unix.SIOCADDRT, unsafe.Pointer(&route))
	})
}

// UpGateway brings up the host's end of the link.
func UpGateway(name string) error {
	return configure(func(socket int) error {
		request := hardwareRequest{family: unix.ARPHRD_ETHER}
		copy(request.name[:], name)
		copy(request.address[:], gatewayMAC)
		if err := ioctl(socket, unix.SIOCSIFHWADDR, unsafe.Pointer(&request)); err != nil {
			return err
		}
		return upWithAddress(socket, name, GatewayIP)
	})
}

// rtentry and hardwareRequest are the kernel's struct rtentry and struct ifreq.
type rtentry struct {
	_                  uint64
	dst, gateway, mask unix.RawSockaddrInet4
	flags              uint16
	_                  [62]byte
}

type hardwareRequest struct {
	name    [unix.IFNAMSIZ]byte
	family  uint16
	address [22]byte
}

func configure(steps func(socket int) error) error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(socket)
		err = steps(socket)
	}
	if err != nil {
		return fmt.Errorf("configure the network: %w", err)
	}
	return nil
}

func upWithAddress(socket int, name, ip string) error {
	if err := setAddress(socket, name, unix.SIOCSIFADDR, ip); err != nil {
		return err
	}
	if err := setAddress(socket, name, unix.SIOCSIFNETMASK, netmask); err != nil {
		return err
	}
	return up(socket, name)
}

func setAddress(socket int, name string, op uint, ip string) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	if err := request.SetInet4Addr(netip.MustParseAddr(ip).AsSlice()); err != nil {
		return err
	}
	return unix.IoctlIfreq(socket, op, request)
}

func up(socket int, name string) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP)
	return unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request)
}

func sockaddr(ip string) unix.RawSockaddrInet4 {
	return unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: netip.MustParseAddr(ip).As4()}
}

func ioctl(fd int, op uintptr, argument unsafe.Pointer) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), op, uintptr(argument)); errno != 0 {
		return errno
	}
	return nil
}
