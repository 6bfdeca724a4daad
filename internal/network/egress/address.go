package egress

// This file sorts IP addresses into public, private and forbidden.

import (
	"net/netip"
	"slices"
)

// addressClass says what kind of rule lets a guest connect to an address.
type addressClass int

const (
	// A public address is allowed by any rule that matches it.
	public addressClass = iota
	// A private address needs a rule that names the address itself, or a CIDR within its private range.
	private
	// A forbidden address is never allowed.
	forbidden
)

func prefixes(texts ...string) (parsed []netip.Prefix) {
	for _, text := range texts {
		parsed = append(parsed, netip.MustParsePrefix(text))
	}
	return parsed
}

var (
	forbiddenRanges = prefixes(
		"169.254.0.0/16", "fe80::/10", // link-local, where most clouds serve metadata
		"100.100.100.200/32", "168.63.129.16/32", "192.0.0.192/32", "fd00:ec2::/32", "fd20:ce::254/128", "fd00:c1::/32", // the metadata addresses of the other clouds
		"0.0.0.0/8", "::/128", "224.0.0.0/3", "ff00::/8", // unspecified, multicast and reserved
		"2001::/32", // Teredo, which hides an IPv4 address
	)
	privateRanges = prefixes(
		"127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "192.0.0.0/24", "198.18.0.0/15",
		"::1/128", "fc00::/7", "fec0::/10", "64:ff9b:1::/48",
	)
	// An IPv6 address in these ranges ends with an IPv4 address: compatible, mapped, translated and NAT64.
	endsWithIPv4 = prefixes("::/96", "::ffff:0:0/96", "::ffff:0:0:0/96", "64:ff9b::/96", "64:ff9b:1::/48")
	sixToFour    = netip.MustParsePrefix("2002::/16")
)

// embedded returns the IPv4 address that an IPv6 address leads to, or else the address itself.
func embedded(address netip.Addr) netip.Addr {
	address = address.WithZone("")
	switch raw := address.As16(); {
	case address.IsLoopback(), address.IsUnspecified():
		return address.Unmap()
	case rangeOf(endsWithIPv4, address).IsValid():
		return netip.AddrFrom4([4]byte(raw[12:]))
	case sixToFour.Contains(address):
		return netip.AddrFrom4([4]byte(raw[2:]))
	}
	return address
}

func rangeOf(ranges []netip.Prefix, address netip.Addr) netip.Prefix {
	if i := slices.IndexFunc(ranges, func(p netip.Prefix) bool { return p.Contains(address) }); i >= 0 {
		return ranges[i]
	}
	return netip.Prefix{}
}

// classify returns an address's class. For a private address, it also returns the widest CIDR with which a rule may allow it.
// own holds the host's addresses, which count as private.
func classify(address netip.Addr, own []netip.Addr) (addressClass, netip.Prefix) {
	address = address.WithZone("").Unmap()
	inner := embedded(address)
	switch within := rangeOf(privateRanges, address); {
	case rangeOf(forbiddenRanges, address).IsValid(), rangeOf(forbiddenRanges, inner).IsValid():
		return forbidden, netip.Prefix{}
	case within.IsValid():
		return private, within
	case rangeOf(privateRanges, inner).IsValid(), slices.Contains(own, address), slices.Contains(own, inner):
		return private, netip.PrefixFrom(address, address.BitLen())
	}
	return public, netip.Prefix{}
}
