package egress

// This file finds the addresses of an allowed name, and the allowed name of an address.

import (
	"context"
	"errors"
	"net/netip"
	"slices"
)

// locate returns the destination of an address that the guest has given.
func (p *Proxy) locate(protocol protocol, target netip.AddrPort) destination {
	address := target.Addr()
	if address == gateway {
		address = loopback
	}
	to := p.upstream.locate("", target.Port(), address)[0]
	to.protocol = protocol
	return to
}

// resolve returns the addresses of a name that the guest may reach by any of the protocols, or an error if there are none.
// It looks up only allowed names.
func (p *Proxy) resolve(ctx context.Context, name string, port uint16, protocols ...protocol) (allowed []destination, _ error) {
	policy, _ := p.current()
	protocols = slices.DeleteFunc(slices.Clone(protocols), func(protocol protocol) bool { return !policy.allowsName(name, protocol, port) })
	if len(protocols) == 0 {
		return nil, p.denyName(name, port)
	}
	found, err := p.upstream.route(ctx, name, port)
	if len(found) == 0 {
		return nil, errors.Join(errors.New("the name has no address"), err)
	}
	for _, to := range found {
		for _, protocol := range protocols {
			to.protocol = protocol
			if policy.allows(to) {
				allowed = append(allowed, to)
				break
			}
		}
	}
	if allowed == nil {
		found[0].protocol = protocols[0]
		return nil, p.denyAddress(found[0])
	}
	return allowed, nil
}

// named returns the destination with an allowed name that resolves to its address, if there is such a name.
func (p *Proxy) named(ctx context.Context, to destination) destination {
	policy, _ := p.current()
	port := to.address.Port()
	for _, name := range p.upstream.namesOf(to.address.Addr()) {
		// The name may come from another guest's lookup, so it must not appear in a denial.
		candidate := to
		candidate.name = name
		if policy.allowsName(name, to.protocol, port) && policy.allows(candidate) {
			return candidate
		}
	}
	// The cache of lookups may lack this address, after a restart of the daemon or an eviction. So the allowed names are resolved again.
	const maxLookedUp = 16
	names := policy.exactNames(to.protocol, port)
	for _, name := range names[:min(len(names), maxLookedUp)] {
		found, _ := p.upstream.resolve(ctx, name, port) // a failed lookup matches nothing
		if slices.ContainsFunc(found, func(d destination) bool { return d.address == to.address }) {
			p.upstream.remember(name, to.address.Addr())
			to.name = name
			break
		}
	}
	return to
}
