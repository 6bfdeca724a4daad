package egress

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
	// anyPort in a rule allows every port. In a question, it asks whether any is allowed.
	anyPort = 0
)

// rule has a name, a prefix, or the addresses that it takes out of Anything. That has a name.
type rule struct {
	name           string
	prefix, except netip.Prefix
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
			parsed, err := parseRule(strings.ToLower(strings.TrimSpace(text)))
			if err != nil {
				// A URL may hold a password.
				if strings.ContainsAny(text, "@?") {
					text = "a rule"
				}
				return nil, api.Invalid("allowlist", fmt.Sprintf("%.100q %s", text, err), "Give a name (api.example.com, *.example.com), an address or a CIDR, "+
					"each with an optional :PORT; * for all that is public; or a preset: "+strings.Join(slices.Sorted(maps.Keys(presets)), ", ")+".")
			}
			rules = append(rules, parsed)
		}
	}
	return rules, nil
}

func parseRule(text string) (r rule, err error) {
	if strings.Contains(text, "://") {
		return r, errors.New("is a URL, and only its host is wanted")
	}
	text, excepted := strings.CutPrefix(text, Except)
	host, port, noPort := net.SplitHostPort(text)
	if noPort != nil {
		host = strings.Trim(text, "[]")
	} else if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == anyPort {
		return r, errors.New("has no port from 1 to 65535")
	} else {
		r.port = uint16(number)
	}
	if address, err := netip.ParseAddr(host); err == nil {
		host = fmt.Sprintf("%s/%d", address.Unmap(), address.Unmap().BitLen())
	}
	if excepted {
		if r.except, err = netip.ParsePrefix(host); err != nil {
			return r, errors.New("excepts something other than an address or a CIDR")
		}
		// Destinations are never in that form, so it would except nothing.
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
		return r, errors.New("is no preset, name or address")
	}
	return r, nil
}

var namePattern = regexp.MustCompile(`^([a-z0-9_-]{1,63}\.)*[a-z_][a-z0-9_-]{0,62}$`)

// isName is false for an address, whose last label is a number.
func isName(text string) bool { return len(text) <= 253 && namePattern.MatchString(text) }

// normalise lowers only ASCII. Unicode would make a k of the Kelvin sign, and so an allowed name of one that a server takes for another.
func normalise(name string) string {
	if strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII }) {
		return name
	}
	return strings.TrimSuffix(strings.ToLower(name), ".")
}

func (r rule) hasPort(port uint16) bool {
	return r.port == anyPort || port == anyPort || r.port == port
}

// excepts also holds for an IPv6 address that leads to an excepted one, as by NAT64.
func (r rule) excepts(address netip.Addr) bool {
	return r.except.Contains(address) || r.except.Contains(embedded(address))
}

func (rules Rules) allowName(name string, port uint16) bool {
	return isName(name) && slices.ContainsFunc(rules, func(r rule) bool {
		suffix, wild := strings.CutPrefix(r.name, "*")
		return r.hasPort(port) && (r.name == name || wild && strings.HasSuffix(name, suffix))
	})
}

// destination is where a connection would go, and under which name, if any.
type destination struct {
	name    string
	address netip.AddrPort
	reach   reach
	// within is the widest range that names a private address.
	within netip.Prefix
	// unresolved marks a name that only the parent proxy can look up. Its address is standIn.
	unresolved bool
}

func (rules Rules) allow(d destination) bool {
	if d.reach == forbidden {
		return false
	}
	port := d.address.Port()
	if slices.ContainsFunc(rules, func(r rule) bool { return r.hasPort(port) && r.excepts(d.address.Addr()) }) {
		rules = slices.DeleteFunc(slices.Clone(rules), func(r rule) bool { return r.name == Anything })
	}
	return d.reach == public && rules.allowName(d.name, port) || slices.ContainsFunc(rules, func(r rule) bool {
		if d.reach == public {
			return r.hasPort(port) && (r.name == Anything || r.prefix.Contains(d.address.Addr()))
		}
		return r.hasPort(port) && r.prefix.Contains(d.address.Addr()) && r.prefix.Bits() >= d.within.Bits()
	})
}
