package link

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// deliverLocally makes the caller's network namespace treat every packet from the guest as its own, whatever the destination.
// That is how a datagram reaches the raw socket without NAT, which would hide where the guest sent it. It does the same as:
//
//	ip route add local default dev lo table 100
//	ip rule add priority 1 from GUEST lookup 100
func deliverLocally() error {
	const table, priority, loopbackIndex = 100, 1, 1
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	// A route and a rule have headers of the same layout.
	add := func(kind netlink.HeaderType, header unix.RtMsg, attributes ...netlink.Attribute) error {
		data, err := netlink.MarshalAttributes(attributes)
		if err != nil {
			return err
		}
		head := []byte{unix.AF_INET, 0, header.Src_len, 0, table, header.Protocol, header.Scope, header.Type, 0, 0, 0, 0}
		_, err = conn.Execute(netlink.Message{
			Header: netlink.Header{Type: kind, Flags: netlink.Request | netlink.Acknowledge | netlink.Create | netlink.Excl},
			Data:   append(head, data...),
		})
		if err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("route the guest's datagrams, which needs policy routing: %w", err)
		}
		return nil
	}
	err = add(unix.RTM_NEWROUTE, unix.RtMsg{Protocol: unix.RTPROT_STATIC, Scope: unix.RT_SCOPE_HOST, Type: unix.RTN_LOCAL},
		netlink.Attribute{Type: unix.RTA_OIF, Data: binary.NativeEndian.AppendUint32(nil, loopbackIndex)})
	if err != nil {
		return err
	}
	return add(unix.RTM_NEWRULE, unix.RtMsg{Src_len: 32, Type: unix.FR_ACT_TO_TBL},
		netlink.Attribute{Type: unix.FRA_SRC, Data: guestAddress.AsSlice()},
		netlink.Attribute{Type: unix.FRA_PRIORITY, Data: binary.NativeEndian.AppendUint32(nil, priority)})
}
