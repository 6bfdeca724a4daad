package egress

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mitos.run/mitos/api"
)

const maxDenials = 100

// denials keeps a guest's most recent denials. Repeats of one denial are counted in one entry.
type denials struct {
	listMu sync.Mutex
	list   []api.Denial
	total  *atomic.Int64
}

// Denials lists the guest's recent denials, oldest first.
func (d *denials) Denials() []api.Denial {
	d.listMu.Lock()
	defer d.listMu.Unlock()
	return slices.Clone(d.list)
}

// deny records a denial and returns it as an error. rule is the allowlist rule that would allow the target, if any would.
func (d *denials) deny(target, reason, rule string) error {
	d.record(target, reason, rule)
	return fmt.Errorf("%w: %s: %s", errDenied, target, reason)
}

func (d *denials) record(target, reason, rule string) {
	d.listMu.Lock()
	defer d.listMu.Unlock()
	d.total.Add(1)
	denial := api.Denial{Target: target, Reason: reason, Rule: rule, Count: 1, LastAt: time.Now().UTC()}
	if i := slices.IndexFunc(d.list, func(known api.Denial) bool { return known.Target == target && known.Reason == reason }); i >= 0 {
		denial.Count += d.list[i].Count
		d.list = slices.Delete(d.list, i, i+1)
	}
	d.list = append(d.list[max(0, len(d.list)+1-maxDenials):], denial)
}

func (d *denials) denyName(name string, port uint16) error {
	if !isName(name) {
		return d.deny(fmt.Sprintf("%+.100q", name), "it is not a host name", "")
	}
	target := nameWithPort(name, port)
	if !strings.Contains(name, ".") {
		return d.deny(target, "it is not a full host name", "")
	}
	return d.deny(target, "the name is not allowed", target)
}

func (d *denials) denyAddress(to destination) error {
	rule := describe(to.address) + to.protocol.suffix()
	target := rule
	if to.name != "" {
		target = fmt.Sprintf("%s (%s)", to.name, rule)
	}
	switch to.class {
	case forbidden:
		return d.deny(target, "link-local and metadata addresses are always blocked", "")
	case private:
		return d.deny(target, "the host and private ranges must be named by address", rule)
	default:
		return d.deny(target, "the address is not allowed", rule)
	}
}

func nameWithPort(name string, port uint16) string {
	if port == anyPort {
		return name
	}
	return fmt.Sprint(name, ":", port)
}

func describe(address netip.AddrPort) string {
	if address.Port() == anyPort {
		return address.Addr().String()
	}
	return address.String()
}
