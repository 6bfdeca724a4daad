package egress

import "slices"

// Policy is a set of allowlists, and allows only what every one of them allows. An empty Policy allows nothing.
type Policy []Rules

func (p Policy) all(allows func(Rules) bool) bool {
	return len(p) > 0 && !slices.ContainsFunc(p, func(rules Rules) bool { return !allows(rules) })
}

func (p Policy) allowsName(name string, port uint16) bool {
	return p.all(func(rules Rules) bool { return rules.allowName(name, port) })
}

func (p Policy) allows(d destination) bool {
	return p.all(func(rules Rules) bool { return rules.allow(d) })
}

// hasNames reports whether every allowlist has a rule by name for a port.
func (p Policy) hasNames(port uint16) bool {
	return p.all(func(rules Rules) bool {
		return slices.ContainsFunc(rules, func(r rule) bool { return r.name != "" && r.hasPort(port) })
	})
}

// exactNames lists the allowed names that a rule spells out without a wildcard.
func (p Policy) exactNames(port uint16) (names []string) {
	for _, r := range slices.Concat(p...) {
		if p.allowsName(r.name, port) && !slices.Contains(names, r.name) {
			names = append(names, r.name)
		}
	}
	return names
}
