package link

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Each flow costs the host's kernel memory until it has expired, so the rate of new flows is limited.
const flowsPerSecond, flowBurst = 500, 1000

// A later daemon finds the firewall by these names, so they never change.
const tableName, admitChain, udpChain = "mitos", "admit", "datagrams"

// Seal installs the firewall in the caller's network namespace, in one transaction. It is the same for every guest:
//
//	datagrams  udp, except to port 53, is not tracked
//	redirect   tcp redirect to tcpPort; udp dport 53 redirect to dnsPort
//	admit      accept what is not tracked or is established; accept, at a limited rate, those two ports; reject all else
//	forward    drop
func Seal() error {
	if err := deliverLocally(); err != nil {
		return err
	}
	conn, err := nftables.New()
	if err != nil {
		return err
	}
	table := conn.AddTable(firewallTable())
	chain := func(c nftables.Chain, rules ...[]expr.Any) {
		c.Table = table
		added := conn.AddChain(&c)
		for _, rule := range rules {
			conn.AddRule(&nftables.Rule{Table: table, Chain: added, Exprs: rule})
		}
	}
	drop, accept := new(nftables.ChainPolicyDrop), []expr.Any{&expr.Verdict{Kind: expr.VerdictAccept}}
	rateLimited := []expr.Any{&expr.Limit{Type: expr.LimitTypePkts, Rate: flowsPerSecond, Unit: expr.LimitTimeSecond, Burst: flowBurst}}

	chain(nftables.Chain{Name: "redirect", Type: nftables.ChainTypeNAT, Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityNATDest},
		slices.Concat(protocol(unix.IPPROTO_TCP), redirect(tcpPort)),
		slices.Concat(protocol(unix.IPPROTO_UDP), port(expr.CmpOpEq, 53), redirect(dnsPort)))
	// This chain runs before routing, which would drop a packet for another address without telling the guest.
	chain(nftables.Chain{Name: admitChain, Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityFilter, Policy: drop},
		slices.Concat(trackingState(expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), accept),
		slices.Concat(protocol(unix.IPPROTO_TCP), port(expr.CmpOpEq, tcpPort), rateLimited, accept),
		slices.Concat(protocol(unix.IPPROTO_UDP), port(expr.CmpOpEq, dnsPort), rateLimited, accept),
		[]expr.Any{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: unix.NFT_REJECT_ICMPX_ADMIN_PROHIBITED}})
	chain(nftables.Chain{Name: "forward", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter, Policy: drop})
	admitUDP(conn)
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("install the firewall, which needs nftables with NAT: %w", err)
	}
	return nil
}

func firewallTable() *nftables.Table {
	return &nftables.Table{Name: tableName, Family: nftables.TableFamilyINet}
}

// admitUDP adds the rules that let the guest's datagrams reach the raw socket, with their destinations unchanged.
func admitUDP(conn *nftables.Conn) {
	table := firewallTable()
	chain := conn.AddChain(&nftables.Chain{
		Table: table, Name: udpChain, Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityRaw,
	})
	conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: slices.Concat(protocol(unix.IPPROTO_UDP), port(expr.CmpOpNeq, 53), []expr.Any{
		&expr.Notrack{},
		// No UDP socket takes these datagrams, so the kernel would answer "port unreachable". It never answers a packet for another host.
		&expr.Immediate{Register: 1, Data: []byte{unix.PACKET_OTHERHOST}},
		&expr.Meta{Key: expr.MetaKeyPKTTYPE, SourceRegister: true, Register: 1},
	})})
	conn.InsertRule(&nftables.Rule{
		Table: table, Chain: &nftables.Chain{Name: admitChain},
		Exprs: append(trackingState(expr.CtStateBitUNTRACKED), &expr.Verdict{Kind: expr.VerdictAccept}),
	})
}

// upgradeFirewall makes the firewall of the caller's network namespace admit UDP, if an earlier release installed it without those rules.
func upgradeFirewall() error {
	conn, err := nftables.New()
	if err != nil {
		return err
	}
	chains, err := conn.ListChainsOfTableFamily(nftables.TableFamilyINet)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(chains, func(c *nftables.Chain) bool { return c.Table.Name == tableName && c.Name == udpChain }) {
		return nil
	}
	if err := deliverLocally(); err != nil {
		return err
	}
	admitUDP(conn)
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("add UDP to the firewall: %w", err)
	}
	return nil
}

// Isolate drops every packet of the caller's network namespace that does not come from the tap, or go to it.
// Without it, a guest could forge its address, and have the kernel send replies out through another device.
func Isolate(tap string) error {
	conn, err := nftables.New()
	if err != nil {
		return err
	}
	table := conn.AddTable(&nftables.Table{Name: "mitos-isolate", Family: nftables.TableFamilyINet})
	for hook, device := range map[*nftables.ChainHook]expr.MetaKey{nftables.ChainHookPrerouting: expr.MetaKeyIIFNAME, nftables.ChainHookPostrouting: expr.MetaKeyOIFNAME} {
		chain := conn.AddChain(&nftables.Chain{
			Table: table, Name: fmt.Sprint("hook", *hook), Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityRaw, Policy: new(nftables.ChainPolicyDrop),
		})
		conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
			&expr.Meta{Key: device, Register: 1}, equals([]byte(tap + "\x00")...), &expr.Verdict{Kind: expr.VerdictAccept},
		}})
	}
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("cut the pod off from its network: %w", err)
	}
	return nil
}

func equals(data ...byte) expr.Any { return &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: data} }

func protocol(number byte) []expr.Any {
	return []expr.Any{&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, equals(number)}
}

func port(is expr.CmpOp, number uint16) []expr.Any {
	return []expr.Any{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2},
		&expr.Cmp{Op: is, Register: 1, Data: binary.BigEndian.AppendUint16(nil, number)},
	}
}

func redirect(to uint16) []expr.Any {
	return []expr.Any{&expr.Immediate{Register: 1, Data: binary.BigEndian.AppendUint16(nil, to)}, &expr.Redir{RegisterProtoMin: 1}}
}

// trackingState matches a packet that connection tracking has given any of the states.
func trackingState(states uint32) []expr.Any {
	none := make([]byte, 4)
	return []expr.Any{
		&expr.Ct{Register: 1, Key: expr.CtKeySTATE},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Xor: none, Mask: binary.NativeEndian.AppendUint32(nil, states)},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: none},
	}
}
