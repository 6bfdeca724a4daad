package egress

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/tcptest"
)

// tcpGuest makes connections through a proxy. The test plays both the guest and the server.
type tcpGuest struct {
	*Proxy
	t       *testing.T
	servers chan *net.TCPConn
}

func newTCPGuest(t *testing.T) *tcpGuest {
	g := &tcpGuest{loopbackProxy(t, "a.test"), t, make(chan *net.TCPConn, 1)}
	g.upstream.Dial = func(context.Context, netip.AddrPort) (*net.TCPConn, error) {
		near, far := tcptest.Pair(t)
		g.servers <- far
		return near, nil
	}
	return g
}

// route is one of the ways in which the proxy carries a connection. The guest begins with greeting, and the server with reply.
type route struct {
	port            uint16
	greeting, reply string
}

var (
	plainRoute = route{port: 7000}
	routes     = map[string]route{
		"plain":   plainRoute,
		"TLS":     {port: httpsPort, greeting: string(helloFor("a.test"))},
		"HTTP":    {port: httpPort, greeting: "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n"},
		"upgrade": {httpPort, "GET / HTTP/1.1\r\nHost: a.test\r\nConnection: Upgrade\r\nUpgrade: x\r\n\r\n", "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: x\r\n\r\n"},
	}
)

func (g *tcpGuest) dial(port uint16) *net.TCPConn {
	guest, accepted := tcptest.Pair(g.t)
	g.serveConnection(accepted, netip.AddrPortFrom(netip.MustParseAddr("203.0.113.1"), port))
	return guest
}

func (g *tcpGuest) connect(r route) (guest, server *net.TCPConn) {
	guest = g.dial(r.port)
	require.Empty(g.t, g.deniedFor("a connection"))
	tcptest.Send(g.t, guest, r.greeting)
	server = <-g.servers
	if r.port == httpPort {
		_, err := http.ReadRequest(bufio.NewReader(server))
		require.NoError(g.t, err)
	}
	if r.reply != "" {
		tcptest.Send(g.t, server, r.reply)
		reply, err := http.ReadResponse(bufio.NewReader(guest), nil)
		require.NoError(g.t, err)
		require.NoError(g.t, reply.Body.Close())
	}
	return guest, server
}

func (g *tcpGuest) deniedFor(target string) (count int) {
	for _, denial := range g.Denials() {
		if denial.Target == target {
			count += denial.Count
		}
	}
	return count
}

func (g *tcpGuest) count() int {
	g.connections.mu.Lock()
	defer g.connections.mu.Unlock()
	return len(g.connections.open) + len(g.connections.halfClosed)
}

const lateAnswer = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nlate"

func (g *tcpGuest) requireAnswered(guest, server *net.TCPConn) {
	tcptest.Send(g.t, server, lateAnswer)
	require.NoError(g.t, server.CloseWrite())
	answer, err := io.ReadAll(guest)
	require.NoError(g.t, err)
	require.Regexp(g.t, "(?s)200 OK.*late$", string(answer))
}

func TestClosedConnectionsMakeRoomAndHalfClosedOnesGetTheirAnswer(t *testing.T) {
	for name, r := range routes {
		t.Run(name, func(t *testing.T) {
			g := newTCPGuest(t)
			waiting, server := g.connect(r)
			require.NoError(t, waiting.CloseWrite())
			for range 300 {
				guest, _ := g.connect(r)
				require.NoError(t, guest.Close())
			}
			g.connections.sweep()
			g.requireAnswered(waiting, server)
		})
	}
}

func TestAConnectionEndsOnceTheGuestHasForgottenIt(t *testing.T) {
	for name, r := range routes {
		t.Run(name, func(t *testing.T) {
			g := newTCPGuest(t)
			guest, _ := g.connect(r)
			tcptest.HalfCloseThenReset(t, guest)
			require.Eventually(t, func() bool { g.connections.sweep(); return g.count() == 0 }, time.Minute, time.Millisecond)
			require.Eventually(t, func() bool {
				g.mu.Lock()
				defer g.mu.Unlock()
				return len(g.flows) == 0
			}, time.Minute, time.Millisecond)
		})
	}
}

func TestAGuestCanStillSendAfterTheServerHalfCloses(t *testing.T) {
	for _, name := range []string{"plain", "upgrade"} {
		g := newTCPGuest(t)
		guest, server := g.connect(routes[name])
		require.NoError(t, server.CloseWrite())
		_, err := io.ReadAll(guest)
		require.NoError(t, err)
		g.connections.sweep()
		g.requireAnswered(server, guest)
	}
}

func TestOnlyConnectionsThatBothSidesKeepOpenFillTheLimit(t *testing.T) {
	g := newTCPGuest(t)
	var guest, server *net.TCPConn
	for range maxConnections {
		guest, server = g.connect(plainRoute)
	}
	require.NoError(t, server.Close())
	_, err := io.ReadAll(guest)
	require.NoError(t, err)
	g.connect(plainRoute)

	_, err = io.ReadAll(g.dial(plainRoute.port))
	require.ErrorContains(t, err, "reset")
	require.Equal(t, 1, g.deniedFor("a connection"))
}

func TestHalfClosedConnectionsAreBounded(t *testing.T) {
	g := newTCPGuest(t)
	const closed = maxHalfClosed + 300
	var waiting [][2]*net.TCPConn
	wait := func(r route) {
		guest, server := g.connect(r)
		require.NoError(t, guest.CloseWrite())
		waiting = append(waiting, [2]*net.TCPConn{guest, server})
	}
	for i := range closed {
		switch i {
		case 0, closed - 10:
			wait(plainRoute)
		case maxHalfClosed/2 + 100:
			wait(route{port: 7001})
		}
		guest, _ := g.connect(plainRoute)
		require.NoError(t, guest.Close())
	}
	require.Eventually(t, func() bool {
		g.connections.sweep()
		g.mu.Lock()
		defer g.mu.Unlock()
		return len(g.flows) == maxHalfClosed
	}, time.Minute, time.Millisecond)
	require.Positive(t, g.deniedFor("a half-closed connection"))
	for _, ends := range waiting {
		g.requireAnswered(ends[0], ends[1])
	}
}
