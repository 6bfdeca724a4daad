package egress

import (
	"context"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const proxyPassword = "hunter/2"

// mockParent is a proxy that connects to nothing. Each tunnel sends the name of its target, and then echoes.
func mockParent(t *testing.T, start func(http.Handler) *httptest.Server) *httptest.Server {
	server := start(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if !assert.NoError(t, err) {
			return
		}
		defer conn.Close()
		login := r.Header.Get("Proxy-Authorization")
		switch {
		case r.Method != http.MethodConnect, login != "Basic "+base64.StdEncoding.EncodeToString([]byte("me:"+proxyPassword)):
			fmt.Fprintf(conn, "HTTP/1.1 407 %s\r\n\r\n", login)
		case strings.HasSuffix(r.Host, ":25"):
			fmt.Fprintf(conn, "%s %s\r\n\r\n", login, proxyPassword)
		default:
			fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\n\r\n%s", r.Host)
			_, _ = io.Copy(conn, conn)
		}
	}))
	t.Cleanup(server.Close)
	return server
}

var errDirect = errors.New("dialled directly")

// behindParent returns a guest's proxy that uses a parent proxy. Any direct dial fails with errDirect.
func behindParent(t *testing.T, parentURL, password string, byName bool, allow string) *Proxy {
	t.Helper()
	t.Setenv("HTTPS_PROXY", strings.Replace(parentURL, "://", "://me:"+password+"@", 1))
	t.Setenv("NO_PROXY", ".inside.test, 192.0.2.0/24")
	parent, err := ParentProxyFromEnvironment(byName)
	require.NoError(t, err)
	known := map[string]string{"a.test": "203.0.113.1", "a.inside.test": "203.0.113.2", "near.test": "192.0.2.1", "private.test": "10.0.0.1", "link.test": "169.254.7.7"}
	p := NewProxy(nil, &Upstream{
		Parent: parent,
		Lookup: func(_ context.Context, name string) ([]netip.Addr, error) {
			address, err := netip.ParseAddr(known[name])
			if err != nil {
				return nil, &net.DNSError{IsNotFound: true}
			}
			return []netip.Addr{address}, nil
		},
		Own:  func() ([]netip.Addr, error) { return nil, nil },
		Dial: func(context.Context, netip.AddrPort) (*net.TCPConn, error) { return nil, errDirect },
	})
	rules, err := Presets(nil).Parse(strings.Fields(allow))
	require.NoError(t, err)
	p.policy = Policy{rules}
	return p
}

// outcome returns the target of a tunnel, or says why there is none.
func outcome(t *testing.T, conn func() (stream, error)) string {
	t.Helper()
	tunnel, err := conn()
	switch {
	case errors.Is(err, errDirect):
		return "direct"
	case errors.Is(err, errDenied), errors.Is(err, ErrNotAllowed):
		return "denied"
	case err != nil:
		return "failed"
	}
	defer tunnel.Close()
	require.NoError(t, tunnel.CloseWrite())
	greeting, err := io.ReadAll(tunnel)
	require.NoError(t, err)
	return string(greeting)
}

func TestTheParentProxyIsAskedOnlyForWhatIsAllowed(t *testing.T) {
	parent := mockParent(t, httptest.NewServer)
	for _, c := range []struct{ allow, name, byAddress, byName string }{
		{"a.test", "a.test", "203.0.113.1:443", "a.test:443"},
		{"b.test", "a.test", "denied", "denied"},
		{"a.test", "unknown.test", "denied", "denied"},
		{"* !203.0.113.0/24", "a.test", "denied", "denied"},
		{"*", "private.test", "denied", "denied"},
		{"* 169.0.0.0/8", "link.test", "denied", "denied"},
		{"* 10.0.0.0/8", "private.test", "direct", "direct"},
		{"*", "a.inside.test", "direct", "direct"},
		{"*", "near.test", "direct", "direct"},
		{"*", "unknown.test", "failed", "unknown.test:443"},
		{"*", "intranet", "failed", "failed"},
		{"*", "unknown.inside.test", "failed", "failed"},
	} {
		for byName, want := range map[bool]string{false: c.byAddress, true: c.byName} {
			p := behindParent(t, parent.URL, "hunter%2F2", byName, c.allow)
			assert.Equal(t, want, outcome(t, func() (stream, error) { return p.dialName(t.Context(), c.name, httpsPort) }), "a guest: %+v", c)
			assert.Equal(t, want, outcome(t, func() (stream, error) {
				conn, err := p.upstream.Dialer(p.policy)(t.Context(), "tcp", c.name+":443")
				tunnel, _ := conn.(stream)
				return tunnel, err
			}), "a download: %+v", c)
		}
	}
}

func TestTheDirectDialerBypassesTheParentProxy(t *testing.T) {
	p := behindParent(t, mockParent(t, httptest.NewServer).URL, "hunter%2F2", true, "*")
	_, err := p.upstream.DirectDialer(p.policy)(t.Context(), "tcp", "a.test:443")
	require.ErrorIs(t, err, errDirect)
	_, err = p.upstream.DirectDialer(p.policy)(t.Context(), "tcp", "unknown.test:443")
	require.ErrorContains(t, err, "no address")
}

func TestAParentProxyWithTLS(t *testing.T) {
	parent := mockParent(t, httptest.NewTLSServer)
	p := behindParent(t, parent.URL, "hunter%2F2", false, "a.test")
	_, err := p.dialName(t.Context(), "a.test", httpsPort)
	require.ErrorContains(t, err, "certificate")

	p.upstream.Parent.tls.RootCAs = x509.NewCertPool()
	p.upstream.Parent.tls.RootCAs.AddCert(parent.Certificate())
	require.Equal(t, "203.0.113.1:443", outcome(t, func() (stream, error) { return p.dialName(t.Context(), "a.test", httpsPort) }))
}

func TestNoErrorHoldsTheParentProxysPassword(t *testing.T) {
	parent := mockParent(t, httptest.NewServer)
	for _, c := range []struct {
		password, want string
		port           uint16
	}{{"hunter3", "407", httpsPort}, {"hunter%2F2", "not HTTP", 25}} {
		p := behindParent(t, parent.URL, c.password, false, "a.test")
		_, err := p.dialName(t.Context(), "a.test", c.port)
		require.ErrorContains(t, err, c.want)
		require.Contains(t, p.Denials()[0].Reason, c.want)
		assert.NotRegexp(t, "hunter|Basic", fmt.Sprint(err, p.Denials(), p.upstream.Parent))
	}
	for _, text := range []string{"http://me:hunter%@proxy.test", "http://hunter:2/x@proxy.test", "me:hunter#2@proxy.test", "socks5://me:hunter2@proxy.test"} {
		t.Setenv("HTTPS_PROXY", text)
		_, err := ParentProxyFromEnvironment(false)
		require.Error(t, err, text)
		assert.NotContains(t, err.Error(), "hunter")
	}
}
