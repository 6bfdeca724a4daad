package egress

// This file parses an allowlist's rules, and matches destinations against them.

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"mitos.run/mitos/api"
)

const (
	// Anything is the rule for every name and every public address.
	Anything = "*"
	// Except begins a rule that takes addresses out of Anything.
	Except = "!"

	maxRules = 256
	// anyPort in a rule allows every port. As an argument, it asks whether at least one port is allowed.
	anyPort = 0
)

// protocol is TCP or UDP. A rule allows only one of them.
type protocol int

const (
	tcp protocol = iota
	udp
)

// suffix is how a rule for the protocol ends. A TCP rule needs no suffix.
func (p protocol) suffix() string {
	if p == udp {
		return "/udp"
	}
	return ""
}

// rule sets exactly one of name, prefix and except. The rule Anything is a name. except takes addresses out of Anything.
type rule struct {
	name           string
	prefix, except netip.Prefix
	protocol       protocol
	port           uint16
}

// Rules is an allowlist.
type Rules []rule

// Parse reads an allowlist.
func (presets Presets) Parse(texts []string) (rules Rules, _ error) {
	if len(texts) > maxRules {
		return nil, api.Invalid("allowlist", fmt.Sprintf("it has over %d rules", maxRules), "Use wildcards or CIDRs.")
	}
	for _, text := range texts {
		expanded, err := presets.expand(text)
		if err != nil {
			return nil, err
		}
		for _, text := range expanded {
			target, protocols := cutProtocol(strings.ToLower(strings.TrimSpace(text)))
			parsed, err := parseRule(target)
			if err != nil {
				// A rule that looks like a URL may hold a password, so it is not quoted.
				if strings.ContainsAny(text, "@?") {
					text = "a rule"
				}
				return nil, api.Invalid("allowlist", fmt.Sprintf("%.100q %s", text, err), "Give a name (api.example.com, *.example.com), an address or a CIDR, "+
					"each with an optional :PORT, and then /udp for UDP (time.example.com:123/udp); * for all that is public; or a preset: "+strings.Join(slices.Sorted(maps.Keys(presets)), ", ")+".")
			}
			for _, protocol := range protocols {
				parsed.protocol = protocol
				rules = append(rules, parsed)
			}
		}
	}
	return rules, nil
}

// cutProtocol takes the suffix off a rule, and returns the protocols that the rule applies to.
// Without a suffix, a rule allows only TCP, but an exception holds for both protocols.
func cutProtocol(text string) (target string, _ []protocol) {
	if target, found := strings.CutSuffix(text, udp.suffix()); found {
		return target, []protocol{udp}
	}
	target, found := strings.CutSuffix(text, "/tcp")
	if !found && strings.HasPrefix(text, Except) {
		return target, []protocol{tcp, udp}
	}
	return target, []protocol{tcp}
}

func parseRule(text string) (r rule, err error) {
	if strings.Contains(text, "://") {
		return r, errors.New("is a URL; give only its host")
	}
	text, excepted := strings.CutPrefix(text, Except)
	host, port, noPort := net.SplitHostPort(text)
	if noPort != nil {
		host = strings.Trim(text, "[]")
	} else if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == anyPort {
		return r, errors.New("has a port that is not a number from 1 to 65535, or a protocol other than /tcp and /udp")
	} else {
		r.port = uint16(number)
	}
	if address, err := netip.ParseAddr(host); err == nil {
		host = fmt.Sprintf("%s/%d", address.Unmap(), address.Unmap().BitLen())
	}
	if excepted {
		if r.except, err = netip.ParsePrefix(host); err != nil {
			return r, errors.New("has a ! before something other than an address or a CIDR")
		}
		// A destination is never an IPv4-mapped address, so the mapped form would match nothing.
		if mapped := 96; r.except.Addr().Is4In6() && r.except.Bits() >= mapped {
			r.except = netip.PrefixFrom(r.except.Addr().Unmap(), r.except.Bits()-mapped)
		}
		return r, nil
	}
	if r.prefix, err = netip.ParsePrefix(host); err == nil {
		how, _ := classify(r.prefix.Addr(), nil)
		if within := rangeOf(forbiddenRanges, r.prefix.Addr()); how == forbidden && r.prefix.IsSingleIP() || within.IsValid() && r.prefix.Bits() >= within.Bits() {
			return r, errors.New("is link-local, cloud metadata or multicast, which is always blocked")
		}
		r.prefix = r.prefix.Masked()
		return r, nil
	}
	switch r.name = strings.TrimSuffix(host, "."); {
	case r.name == "localhost":
		return r, errors.New("is the guest itself; for a port of the host, allow 127.0.0.1:PORT and call " + HostName)
	case r.name != Anything && (!isName(strings.TrimPrefix(r.name, "*.")) || !strings.Contains(r.name, ".")):
		return r, errors.New("is not a preset, a name or an address")
	}
	return r, nil
}

var namePattern = regexp.MustCompile(`^([a-z0-9_-]{1,63}\.)*[a-z_][a-z0-9_-]{0,62}$`)

// isName reports whether text is a host name in lower case. An IPv4 address is not, since its last label is a number.
func isName(text string) bool { return len(text) <= 253 && namePattern.MatchString(text) }

// normalise lowers a name's case and drops its final dot. It leaves a name that is not ASCII alone: Unicode lowers the Kelvin sign to k,
// which would turn a name that a server treats as different into an allowed name.
func normalise(name string) string {
	if strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII }) {
		return name
	}
	return strings.TrimSuffix(strings.ToLower(name), ".")
}

func (r rule) hasPort(protocol protocol, port uint16) bool {
	return r.protocol == protocol && (r.port == anyPort || port == anyPort || r.port == port)
}

// excepts reports whether the rule excludes an address. That includes an IPv6 address which leads to an excluded IPv4 address, as by NAT64.
func (r rule) excepts(address netip.Addr) bool {
	return r.except.Contains(address) || r.except.Contains(embedded(address))
}

func (rules Rules) allowName(name string, protocol protocol, port uint16) bool {
	return isName(name) && slices.ContainsFunc(rules, func(r rule) bool {
		suffix, wild := strings.CutPrefix(r.name, "*")
		return r.hasPort(protocol, port) && (r.name == name || wild && strings.HasSuffix(name, suffix))
	})
}

// destination is where a connection or a datagram would go, and under which name, if any.
type destination struct {
	name     string
	address  netip.AddrPort
	protocol protocol
	class    addressClass
	// within is the widest CIDR with which a rule may allow this address, if it is private.
	within netip.Prefix
	// unresolved marks a name that only the parent proxy can look up. Its address is dummyAddress.
	unresolved bool
}

func (rules Rules) allow(d destination) bool {
	if d.class == forbidden {
		return false
	}
	protocol, port := d.protocol, d.address.Port()
	if slices.ContainsFunc(rules, func(r rule) bool { return r.hasPort(protocol, port) && r.excepts(d.address.Addr()) }) {
		rules = slices.DeleteFunc(slices.Clone(rules), func(r rule) bool { return r.name == Anything })
	}
	return d.class == public && rules.allowName(d.name, protocol, port) || slices.ContainsFunc(rules, func(r rule) bool {
		if d.class == public {
			return r.hasPort(protocol, port) && (r.name == Anything || r.prefix.Contains(d.address.Addr()))
		}
		return r.hasPort(protocol, port) && r.prefix.Contains(d.address.Addr()) && r.prefix.Bits() >= d.within.Bits()
	})
}
