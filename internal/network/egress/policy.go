package egress

import "slices"

// Policy is a set of allowlists, and allows only what every one of them allows. An empty Policy allows nothing.
type Policy []Rules

func (p Policy) all(allows func(Rules) bool) bool {
	return len(p) > 0 && !slices.ContainsFunc(p, func(rules Rules) bool { return !allows(rules) })
}

func (p Policy) allowsName(name string, protocol protocol, port uint16) bool {
	return p.all(func(rules Rules) bool { return rules.allowName(name, protocol, port) })
}

// allowsLookup reports whether a name is allowed on at least one port of either protocol.
func (p Policy) allowsLookup(name string) bool {
	return p.allowsName(name, tcp, anyPort) || p.allowsName(name, udp, anyPort)
}

// hasUDP reports whether every allowlist has a rule that allows some UDP.
func (p Policy) hasUDP() bool {
	return p.all(func(rules Rules) bool {
		return slices.ContainsFunc(rules, func(r rule) bool { return r.protocol == udp && !r.except.IsValid() })
	})
}

func (p Policy) allows(d destination) bool {
	return p.all(func(rules Rules) bool { return rules.allow(d) })
}

// hasNames reports whether every allowlist has a rule by name for a port.
func (p Policy) hasNames(protocol protocol, port uint16) bool {
	return p.all(func(rules Rules) bool {
		return slices.ContainsFunc(rules, func(r rule) bool { return r.name != "" && r.hasPort(protocol, port) })
	})
}

// exactNames lists the allowed names that a rule spells out without a wildcard.
func (p Policy) exactNames(protocol protocol, port uint16) (names []string) {
	for _, r := range slices.Concat(p...) {
		if p.allowsName(r.name, protocol, port) && !slices.Contains(names, r.name) {
			names = append(names, r.name)
		}
	}
	return names
}
