package egress

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/vmm/link"
)

// loopbackProxy returns a proxy that resolves every name to 203.0.113.1. The caller says how it dials.
func loopbackProxy(t *testing.T, lists ...string) *Proxy {
	p := NewProxy(new(link.Link), &Upstream{
		Lookup: func(context.Context, string) ([]netip.Addr, error) {
			return []netip.Addr{netip.MustParseAddr("203.0.113.1")}, nil
		},
		Own: func() ([]netip.Addr, error) { return []netip.Addr{netip.MustParseAddr(hostAddress)}, nil },
	})
	p.start.Do(func() {}) // the link has no sockets to serve
	p.Allow(policyOf(t, lists...), nil)
	t.Cleanup(func() {
		p.end()
		p.Allow(nil, nil)
	})
	return p
}

func policyOf(t *testing.T, lists ...string) (policy Policy) {
	for _, list := range lists {
		rules, err := Presets(nil).Parse(strings.Fields(list))
		require.NoError(t, err)
		policy = append(policy, rules)
	}
	return policy
}

// udpGuest stands in for a guest's link. Every flow of its proxy leads to one server, which answers with the sender's address.
type udpGuest struct {
	*Proxy
	sent     chan link.Flow
	received chan string
}

const refused = "refused"

func newUDPGuest(t *testing.T, lists ...string) *udpGuest {
	server, err := net.ListenUDP("udp", &net.UDPAddr{IP: loopback.AsSlice()})
	require.NoError(t, err)
	t.Cleanup(func() { server.Close() })
	go func() {
		for _, from, err := server.ReadFrom(nil); err == nil; _, from, err = server.ReadFrom(nil) {
			_, _ = server.WriteTo([]byte(from.String()), from)
		}
	}()
	g := &udpGuest{loopbackProxy(t, lists...), make(chan link.Flow), make(chan string, 1)}
	g.upstream.DialUDP = func(netip.AddrPort) (*net.UDPConn, error) {
		return net.DialUDP("udp", nil, server.LocalAddr().(*net.UDPAddr))
	}
	go g.serveUDP(g)
	return g
}

func (g *udpGuest) Receive(use func(link.Flow, []byte)) error {
	select {
	case flow := <-g.sent:
		use(flow, []byte("x"))
	case <-g.life.Done():
	}
	return nil
}

func (g *udpGuest) Reply(_ link.Flow, payload []byte) error {
	g.received <- string(payload)
	return nil
}

func (g *udpGuest) Refuse(link.Flow, link.Refusal) error {
	g.received <- refused
	return nil
}

// ask sends a datagram. It returns the address from which the host sent it on, or refused.
func (g *udpGuest) ask(guestPort uint16, target string) string {
	g.sent <- link.Flow{GuestPort: guestPort, Target: netip.MustParseAddrPort(target)}
	return <-g.received
}

func TestWhatAUDPRuleAllows(t *testing.T) {
	// Lists that must all agree are separated by &. An empty remedy means that the datagram is allowed.
	for _, c := range []struct{ lists, lookUp, target, remedy string }{
		{"a.test:123/udp", "a.test", "203.0.113.1:123", ""},
		{"A.test./UDP", "", "203.0.113.1:123", ""},
		{"*.a.test/udp", "x.a.test", "203.0.113.1:123", ""},
		{"203.0.113.0/24:123/udp", "", "203.0.113.9:123", ""},
		{"*/udp", "", "203.0.113.9:123", ""},
		{"*/udp !203.0.113.1/tcp", "a.test", "203.0.113.1:123", ""},
		{"*/udp !203.0.113.1 a.test/udp", "a.test", "203.0.113.1:123", ""},
		{"10.0.0.0/8/udp", "", "10.0.0.1:123", ""},
		{"127.0.0.1:123/udp", "", "192.0.0.1:123", ""},
		{"*/udp & a.test/udp", "a.test", "203.0.113.1:123", ""},
		{"* 0.0.0.0/0 203.0.113.1:123", "a.test", "203.0.113.1:123", "203.0.113.1:123/udp"},
		{"a.test", "a.test", "203.0.113.1:123", "a.test:123/udp"},
		{"a.test:124/udp", "a.test", "203.0.113.1:123", "a.test:123/udp"},
		{"a.test/udp", "a.test", "203.0.113.2:123", "203.0.113.2:123/udp"},
		{"*.a.test/udp", "", "203.0.113.1:123", "203.0.113.1:123/udp"},
		{"*/udp !203.0.113.0/24", "", "203.0.113.1:123", "203.0.113.1:123/udp"},
		{"*/udp & *", "", "203.0.113.1:123", "203.0.113.1:123/udp"},
		{"*/udp 0.0.0.0/0/udp 10.0.0.0/8", "", "10.0.0.1:123", "10.0.0.1:123/udp"},
		{"*/udp", "", hostAddress + ":123", hostAddress + ":123/udp"},
		{"*/udp", "", "192.0.0.1:123", "127.0.0.1:123/udp"},
		{"*/udp 169.0.0.0/8/udp", "", "169.254.7.7:123", "none"},
		{"*/udp 0.0.0.0/0/udp", "", "255.255.255.255:123", "none"},
	} {
		g := newUDPGuest(t, strings.Split(c.lists, "&")...)
		if c.lookUp != "" {
			_, err := g.addressesOf(c.lookUp, true)
			require.NoError(t, err, "%+v", c)
		}
		require.Equal(t, c.remedy != "", g.ask(1, c.target) == refused, "%+v", c)
		if c.remedy != "" {
			assert.Equal(t, strings.TrimPrefix(c.remedy, "none"), g.Denials()[0].Rule, "%+v", c)
		}
	}
}

func TestADenialDoesNotShowAnotherGuestsLookups(t *testing.T) {
	for _, rules := range []string{"*", "*/udp !203.0.113.1"} {
		g := newUDPGuest(t, rules)
		g.upstream.remember("theirs.test", netip.MustParseAddr("203.0.113.1"))
		require.Equal(t, refused, g.ask(1, "203.0.113.1:123"))
		require.Equal(t, "203.0.113.1:123/udp", g.Denials()[0].Target)
	}
}

func TestAChangeOfTheListClosesOnlyTheUDPFlowsThatItDenies(t *testing.T) {
	g := newUDPGuest(t, "*/udp")
	kept, removed := g.ask(1, "203.0.113.1:123"), g.ask(1, "203.0.113.2:123")
	require.NotContains(t, []string{kept, removed}, refused)
	g.Allow(policyOf(t, "203.0.113.1/udp 203.0.113.2"), nil)
	require.Equal(t, kept, g.ask(1, "203.0.113.1:123"))
	require.Equal(t, refused, g.ask(1, "203.0.113.2:123"))
}

func TestANewUDPFlowReplacesTheLeastRecentlyUsed(t *testing.T) {
	const target = "203.0.113.1:123"
	g := newUDPGuest(t, target+"/udp")
	busy := g.ask(0, target)
	for port := range uint16(300) {
		require.NotEqual(t, refused, g.ask(1+port, target))
		require.Equal(t, busy, g.ask(0, target))
	}
	g.udpFlows.mu.Lock()
	defer g.udpFlows.mu.Unlock()
	require.Len(t, g.udpFlows.open, maxUDPFlows)
}

func TestDatagramsThatWaitForACheckAreBounded(t *testing.T) {
	begin := func(size int) (flows *udpFlows, count int) {
		flows = new(udpFlows)
		for count <= maxUDPFlows && flows.begin(link.Flow{GuestPort: uint16(count)}, make([]byte, size)) {
			count++
		}
		return flows, count
	}
	flows, count := begin(32 << 10)
	require.Equal(t, 32, count)
	flows.abandon(link.Flow{})
	require.True(t, flows.begin(link.Flow{}, make([]byte, 32<<10)))

	flows, count = begin(0)
	require.Equal(t, maxUDPFlows, count)
	for range 2 * maxWaitingPerFlow {
		flows.route(link.Flow{}, nil)
	}
	require.Len(t, flows.takeWaiting(link.Flow{}), maxWaitingPerFlow)
}

func TestUDPDoesNotGoAroundTheParentProxy(t *testing.T) {
	t.Setenv("HTTPS_PROXY", "proxy.test")
	t.Setenv("NO_PROXY", "near.test, 192.0.2.0/24")
	parent, err := ParentProxyFromEnvironment(false)
	require.NoError(t, err)
	g := newUDPGuest(t, "*/udp 10.0.0.0/8/udp")
	g.upstream.Parent = parent
	require.Equal(t, refused, g.ask(1, "203.0.113.1:123"))
	require.Contains(t, g.Denials()[0].Reason, "NO_PROXY")

	_, err = g.addressesOf("near.test", true)
	require.NoError(t, err)
	for _, direct := range []string{"203.0.113.1:123", "192.0.2.1:123", "10.0.0.1:123"} {
		require.NotEqual(t, refused, g.ask(1, direct), direct)
	}
}

func TestALinkWithoutUDPSaysWhyOnceARuleNeedsIt(t *testing.T) {
	p := loopbackProxy(t)
	p.link.NoUDP = assert.AnError
	p.Allow(policyOf(t, "* !203.0.113.1"), nil)
	require.Empty(t, p.Denials())
	p.Allow(policyOf(t, "a.test/udp"), nil)
	require.Equal(t, assert.AnError.Error(), p.Denials()[0].Reason)
}
